package meta

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"net/url"
	"strings"
)

// DumpCommand lists a server's keys. Walking the hash table, unlike walking the
// LRUs, cannot miss an item that moves meanwhile.
const DumpCommand = "lru_crawler metadump hash"

var (
	// ErrDumpBusy means that another walk is running, so this one can be tried again.
	ErrDumpBusy = errors.New("the server is busy with another walk of its keys")
	// ErrDumpRefused means that the server does not list its keys.
	ErrDumpRefused = errors.New("the server does not list its keys")
	// ErrDumpDisabled is the ErrDumpRefused of a server that was told not to.
	ErrDumpDisabled = fmt.Errorf("%w: it is run with -X, which forbids lru_crawler metadump", ErrDumpRefused)
)

// Entry is one item in a dump.
type Entry struct {
	Key string // without the prefix; it may not be a valid key
	CAS uint64
}

// NextEntry returns the next item whose key has the decoder's prefix, or io.EOF
// after the last. It calls progress for every line, skipped or not.
func (d *Decoder) NextEntry(progress func()) (Entry, error) {
	for {
		line, err := d.Line()
		if errors.Is(err, io.EOF) {
			return Entry{}, io.ErrUnexpectedEOF
		} else if err != nil {
			return Entry{}, err
		}
		progress()
		switch {
		case string(line) == "OK": // later servers begin with it
			continue
		case string(line) == "END":
			return Entry{}, io.EOF
		case bytes.HasPrefix(line, []byte("BUSY")) || bytes.HasPrefix(line, []byte("ERROR locked")):
			return Entry{}, ErrDumpBusy
		case bytes.Contains(line, []byte("metadump not allowed")):
			return Entry{}, ErrDumpDisabled
		case isError(line):
			return Entry{}, fmt.Errorf("%w: to lru_crawler metadump it answered %.120q", ErrDumpRefused, line)
		}
		entry, err := parseEntry(line)
		if key, ours := strings.CutPrefix(entry.Key, d.Prefix); ours || err != nil {
			return Entry{Key: key, CAS: entry.CAS}, err
		}
	}
}

func parseEntry(line []byte) (Entry, error) {
	field, rest := nextField(line)
	escaped, isKey := bytes.CutPrefix(field, []byte("key="))
	key, err := url.PathUnescape(string(escaped))
	_, rest, _ = bytes.Cut(rest, []byte(" cas="))
	field, _ = nextField(rest)
	cas, ok := parseUint(field)
	if !isKey || err != nil || !ok {
		return Entry{}, malformed("bad line in a dump")
	}
	return Entry{Key: key, CAS: cas}, nil
}

// ReadRaw returns everything up to the reply to a closing "mn", which ends a
// command whose reply has an unknown shape.
func (d *Decoder) ReadRaw() ([]byte, error) {
	const maxRaw = 64 << 20
	var out []byte
	for len(out) < maxRaw {
		line, err := d.Line()
		if err != nil || string(line) == "MN" {
			return out, err
		}
		out = append(append(out, line...), "\r\n"...)
		var size []byte
		if fields := bytes.Fields(line); len(fields) > 1 && string(fields[0]) == "VA" {
			size = fields[1]
		} else if len(fields) > 3 && string(fields[0]) == "VALUE" {
			size = fields[3]
		} else {
			continue
		}
		n, err := d.parseSize(size)
		if err == nil {
			out, err = d.Block(out, n)
		}
		if err != nil {
			return nil, err
		}
		out = append(out, "\r\n"...)
	}
	return nil, fmt.Errorf("the reply is longer than %d MiB", maxRaw>>20)
}
