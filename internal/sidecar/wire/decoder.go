package wire

import (
	"bytes"

	"github.com/highread-go/memcache/highread"
)

const (
	// MaxKey is the longest key, as in memcached.
	MaxKey = 250
	// MaxLine is the longest line, with its end. Only a get of many keys comes near it.
	MaxLine = 1 << 20

	terminator = "\r\n"
)

// Decoder finds the requests of one connection. The first byte settles whether they
// are binary. It never takes a value's bytes for a command: it skips a value that
// it refuses, and gives up on the connection if it cannot tell where one ends.
type Decoder struct {
	// MaxValue is the largest value to accept.
	MaxValue int
	// Full makes Next refuse a request that is not all there, since there is no room for the rest.
	Full bool

	begun, binary bool
	skip          int64   // bytes of a refused value that are still to come
	unended       bool    // that value's terminator is to come after them
	get           Request // the get whose keys are being given out
	keys          int     // the bytes of its line that are left
}

// Next decodes the first request of in, and returns how many bytes it has used.
// If in holds none, need is the least input that might, after those bytes.
func (d *Decoder) Next(in []byte, r *Request) (used, need int) {
	used = int(min(d.skip, int64(len(in))))
	d.skip, in = d.skip-int64(used), in[used:]
	if d.unended && d.skip == 0 {
		if len(in) < len(terminator) {
			return used, len(terminator)
		} else if !bytes.HasPrefix(in, []byte(terminator)) {
			*r = Request{}
			r.abort(errChunk)
			return used + len(terminator), 0
		}
		d.unended, used, in = false, used+len(terminator), in[len(terminator):]
	}
	if len(in) == 0 {
		return used, 1
	}
	if !d.begun {
		d.begun, d.binary = true, in[0] == requestMagic
	}
	*r = Request{}
	var n int
	switch {
	case d.binary:
		n, need = d.packet(in, r)
	case d.keys > 0:
		n = d.nextKey(in, r)
	default:
		n, need = d.command(in, r)
	}
	return used + n, need
}

// command decodes a line of the text or meta protocol, with its value if it has one.
func (d *Decoder) command(in []byte, r *Request) (used, need int) {
	end := bytes.IndexByte(in[:min(len(in), MaxLine)], '\n') + 1
	switch {
	case end > 0:
	case len(in) >= MaxLine:
		r.abort(errLine)
		return len(in), 0
	case d.Full:
		r.abort(ErrNoMemory)
		return len(in), 0
	default:
		return 0, len(in) + 1
	}
	name, args := cutWord(trimEnd(in[:end]))
	if isGet(name) {
		return d.beginGet(in[:end], name, args, r), 0
	}
	size := parseLine(name, args, r)
	if size == noValue || r.Fatal {
		return end, 0
	}
	if !d.admit(r, size, size+int64(len(terminator)), len(in)-end) {
		d.skip, d.unended = size, true
		return end, 0
	}
	total := end + int(size) + len(terminator)
	if len(in) < total {
		return 0, total
	}
	value, ended := bytes.CutSuffix(in[end:total], []byte(terminator))
	if r.Value = value; !ended {
		r.abort(errChunk)
	}
	return total, 0
}

// admit reports whether to take a value of size bytes. Otherwise it skips the rest
// of the request, of which some has arrived.
func (d *Decoder) admit(r *Request, size, rest int64, arrived int) bool {
	if size > int64(d.MaxValue) {
		r.refuse(highread.ErrTooLarge)
	} else if d.Full && int64(arrived) < rest {
		r.refuse(ErrNoMemory)
	}
	if r.Refusal != nil {
		d.skip = rest
	}
	return r.Refusal == nil
}

func trimEnd(line []byte) []byte {
	return bytes.TrimSuffix(line[:len(line)-1], []byte("\r"))
}

// cutWord returns the first word, and the rest from the start of the next. Only a
// space separates words: a tab, say, is part of a key.
func cutWord(line []byte) (word, rest []byte) {
	word, rest, _ = bytes.Cut(bytes.TrimLeft(line, " "), []byte(" "))
	return word, bytes.TrimLeft(rest, " ")
}
