package status

import (
	"encoding/binary"
	"errors"
	"math"

	"github.com/cespare/xxhash/v2"
)

// ErrDamaged means that a record has been overwritten or cut short.
var ErrDamaged = errors.New("damaged record")

// MaxSize is the limit on any record, in bytes.
const MaxSize = 256 << 10

const (
	headerSize = 4 + 4 + 4 // the magic, the length of the body, and its checksum
	minSize    = 512
)

// seal wraps a body, and pads it to a power of two. A record thus stays among
// items of one size, where memcached's eviction leaves it alone or does not.
func seal(magic string, body []byte) []byte {
	size := minSize
	for size < headerSize+len(body) {
		size *= 2
	}
	b := binary.BigEndian.AppendUint32([]byte(magic), uint32(len(body)))
	b = append(binary.BigEndian.AppendUint32(b, uint32(xxhash.Sum64(body))), body...)
	return append(b, make([]byte, size-len(b))...)
}

// A reader takes a body apart. Past the end it returns zeros, and notes the damage.
type reader struct {
	rest    []byte
	damaged bool
}

func unseal(magic string, data []byte) *reader {
	r := &reader{rest: data, damaged: len(data) > MaxSize}
	found, length, sum := string(r.take(len(magic))), r.u32(), r.u32()
	if r.damaged || found != magic || uint64(length) > uint64(len(r.rest)) || uint32(xxhash.Sum64(r.rest[:length])) != sum {
		return &reader{damaged: true}
	}
	return &reader{rest: r.rest[:length]}
}

func (r *reader) take(n int) []byte {
	if n > len(r.rest) {
		r.rest, r.damaged = nil, true
		return make([]byte, n)
	}
	taken := r.rest[:n]
	r.rest = r.rest[n:]
	return taken
}

func (r *reader) u8() uint8   { return r.take(1)[0] }
func (r *reader) u16() uint16 { return binary.BigEndian.Uint16(r.take(2)) }
func (r *reader) u32() uint32 { return binary.BigEndian.Uint32(r.take(4)) }
func (r *reader) u64() uint64 { return binary.BigEndian.Uint64(r.take(8)) }

func (r *reader) bool() bool { return r.u8() != 0 }

func (r *reader) text() string { return string(r.take(int(r.u16()))) }

// err ignores bytes that are left over, so that a later release can add fields.
func (r *reader) err() error {
	if r.damaged {
		return ErrDamaged
	}
	return nil
}

// many reads a count, and that many elements.
func many[T any](r *reader, one func() T) (all []T) {
	for n := r.u16(); n > 0 && !r.damaged; n-- {
		all = append(all, one())
	}
	return all
}

// A writer puts a body together.
type writer []byte

func (w *writer) u8(n uint8)   { *w = append(*w, n) }
func (w *writer) u16(n uint16) { *w = binary.BigEndian.AppendUint16(*w, n) }
func (w *writer) u32(n uint32) { *w = binary.BigEndian.AppendUint32(*w, n) }
func (w *writer) u64(n uint64) { *w = binary.BigEndian.AppendUint64(*w, n) }

func (w *writer) bool(b bool) {
	if w.u8(0); b {
		(*w)[len(*w)-1] = 1
	}
}

func (w *writer) text(s string) { writeMany(w, []byte(s), w.u8) }

func writeMany[T any](w *writer, all []T, one func(T)) {
	all = all[:min(len(all), math.MaxUint16)]
	w.u16(uint16(len(all)))
	for _, element := range all {
		one(element)
	}
}
