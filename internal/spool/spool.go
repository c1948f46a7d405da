// Package spool keeps a server's listing of its keys, in bounded memory.
package spool

import (
	"bufio"
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"os"

	"github.com/highread-go/memcache/internal/meta"
)

const (
	// memoryLimit is how much is kept before it goes to a temporary file.
	memoryLimit = 1 << 20
	batchSize   = 256
	headerSize  = 8 + 4 // the CAS, and the length of the key that follows
)

// ErrStorage means that the temporary file failed, which is no fault of a server.
var ErrStorage = errors.New("cannot keep the list of keys in a temporary file")

// Spool is entries that are added, and then replayed. The zero value is empty.
type Spool struct {
	file     *os.File // the older entries, if there are many
	unlinked bool
	recent   []byte
	n        int
}

// Len returns the number of entries.
func (s *Spool) Len() int { return s.n }

// Add appends entries.
func (s *Spool) Add(entries []meta.Entry) error {
	s.n += len(entries)
	for _, e := range entries {
		s.recent = binary.BigEndian.AppendUint64(s.recent, e.CAS)
		s.recent = binary.BigEndian.AppendUint32(s.recent, uint32(len(e.Key)))
		s.recent = append(s.recent, e.Key...)
	}
	if len(s.recent) < memoryLimit {
		return nil
	}
	if s.file == nil {
		file, err := os.CreateTemp("", "highread-keys-")
		if err != nil {
			return storageError(err)
		}
		// At once where the system allows it, so that a crash leaves nothing behind.
		s.file, s.unlinked = file, os.Remove(file.Name()) == nil
	}
	_, err := s.file.Write(s.recent)
	s.recent = s.recent[:0]
	return storageError(err)
}

// Replay calls visit with the entries in order, in batches that it must not keep.
func (s *Spool) Replay(visit func([]meta.Entry) error) error {
	var source io.Reader = bytes.NewReader(s.recent)
	if s.file != nil {
		if _, err := s.file.Seek(0, io.SeekStart); err != nil {
			return storageError(err)
		}
		source = io.MultiReader(s.file, source)
	}
	reader, batch := bufio.NewReader(source), make([]meta.Entry, 0, batchSize)
	for {
		var header [headerSize]byte
		if _, err := io.ReadFull(reader, header[:]); errors.Is(err, io.EOF) {
			return visit(batch)
		} else if err != nil {
			return storageError(err)
		}
		key := make([]byte, binary.BigEndian.Uint32(header[8:]))
		if _, err := io.ReadFull(reader, key); err != nil {
			return storageError(err)
		}
		if batch = append(batch, meta.Entry{Key: string(key), CAS: binary.BigEndian.Uint64(header[:])}); len(batch) == batchSize {
			if err := visit(batch); err != nil {
				return err
			}
			batch = batch[:0]
		}
	}
}

// Close removes the temporary file, if there is one.
func (s *Spool) Close() {
	if s.file == nil {
		return
	}
	s.file.Close()
	if !s.unlinked {
		os.Remove(s.file.Name())
	}
}

func storageError(err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("%w: %w", ErrStorage, err)
}
