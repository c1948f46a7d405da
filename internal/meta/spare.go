package meta

import (
	"math"
	"strconv"
)

// When memcached has no room for the item of an "ms", it removes the old one,
// whatever the mode or the CAS. The classic "add" and "cas" do not. They return
// no CAS, so a Spare request is sent as one of them and an "mg".

// unknownCAS stands for the CAS of an item that was replaced at once. It matches nothing.
const unknownCAS = math.MaxUint64

// ClassicStore is what decoding needs to know of a classic storage command.
type ClassicStore struct {
	sent  bool
	flags uint32
	size  int
}

// Classic reports whether r is sent as a classic storage command.
func (r *Request) Classic() bool { return r.Spare && (r.Op == Add || r.Op == Set && r.CAS != 0) }

// ExpectClassic describes a request that is Classic.
func ExpectClassic(r *Request) ClassicStore { return ClassicStore{true, r.Flags, len(r.Value)} }

func (r *Request) appendClassicStore(b []byte, prefix string, opaque uint16) []byte {
	if r.Op == Add {
		b = append(b, "add"...)
	} else {
		b = append(b, "cas"...)
	}
	b = AppendShared(b, prefix, r.Key)
	b = strconv.AppendUint(append(b, ' '), uint64(r.Flags), 10)
	b = strconv.AppendInt(append(b, ' '), int64(r.Expiry), 10)
	b = strconv.AppendInt(append(b, ' '), int64(len(r.Value)), 10)
	if r.Op != Add {
		b = strconv.AppendUint(append(b, ' '), r.CAS, 10)
	}
	b = append(append(append(b, "\r\n"...), r.Value...), "\r\n"...)
	return (&Request{Key: r.Key, Want: wantStored}).AppendTo(b, prefix, opaque)
}

const wantStored = WantFlags | WantCAS | WantSize | NoBump

func (d *Decoder) decodeClassicStore(line []byte, e *Expect, r *Reply) (err error) {
	switch string(line) {
	case "STORED":
		r.Status = OK
	case "NOT_STORED":
		r.Status = NotStored
	case "EXISTS":
		r.Status = Changed
	case "NOT_FOUND":
		r.Status = NotFound
	default:
		if !isError(line) {
			return malformed("unknown status")
		} else if err := decodeError(line, r); err != nil {
			return err
		}
	}
	if line, err = d.Line(); err != nil {
		return err
	}
	var after Reply
	if err := d.decodeMeta(line, &Expect{Want: wantStored, Opaque: e.Opaque}, &after); err != nil {
		return err
	}
	if r.CAS = unknownCAS; after.Status == OK && after.Flags == e.Classic.flags && after.Size == e.Classic.size {
		r.CAS = after.CAS
	}
	return nil
}
