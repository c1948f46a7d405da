package meta

import (
	"bytes"
	"math"
)

// Small values of one reply share allocations. A kept value pins its whole
// chunk, so a chunk is small, both outright and next to the value.
const (
	maxChunk       = 2048
	valuesPerChunk = 20
)

// maxStats bounds the reply to a text command, in bytes.
const maxStats = 4 << 20

// The reply to a classic get has no opaque, but its keys come in the order asked, which
// is checked instead. A miss has no part in it: the next line is about a later key, or is the end.

// decodeMany reads the part of a classic get's reply that is about e.Keys.
func (d *Decoder) decodeMany(e *Expect, r *Reply) error {
	var chunk []byte
	keys := e.Keys
	for next := 0; next < len(keys); next++ {
		line, length, err := d.peekLine()
		switch {
		case err != nil:
			return err
		case next == 0 && !e.Partial && isError(line):
			d.start += length
			return decodeError(line, r)
		case string(line) == "END":
			next = len(keys)
			continue
		}
		name, hit, size, err := d.parseValueLine(line, e.Want)
		if err != nil {
			return err
		}
		for next < len(keys) && keys[next] != string(name) {
			next++
		}
		if next == len(keys) {
			break
		}
		d.start += length
		if size > 0 && size <= maxChunk/2 {
			if size > len(chunk) {
				chunk = make([]byte, size*min(valuesPerChunk, maxChunk/size, len(keys)-next))
			}
			hit.Value, chunk = chunk[:0:size], chunk[size:]
		}
		hit.Index = next
		if hit.Value, err = d.Block(hit.Value, size); err != nil {
			return err
		}
		r.Hits = append(r.Hits, hit)
	}
	r.Status = OK
	return d.endGet(e)
}

// decodeShared reads the part of a classic get's reply that is about e.Key.
func (d *Decoder) decodeShared(e *Expect, r *Reply) error {
	line, length, err := d.peekLine()
	if err != nil {
		return err
	}
	r.Status = NotFound
	if string(line) == "END" {
		return d.endGet(e)
	}
	name, hit, size, err := d.parseValueLine(line, e.Want)
	if err != nil {
		return err
	}
	if string(name) == e.Key {
		d.start += length
		r.Status, r.Flags, r.CAS, r.Size = OK, hit.Flags, hit.CAS, size
		if err := d.decodeValue(e, r); err != nil {
			return err
		}
	}
	return d.endGet(e)
}

// endGet reads the end of a classic get's reply, unless another request has a part to come.
func (d *Decoder) endGet(e *Expect) error {
	if e.Partial {
		return nil
	}
	line, err := d.Line()
	if err == nil && string(line) != "END" {
		return errAnother
	}
	return err
}

var errAnother = malformed("it answers another request")

// parseValueLine returns the key without the prefix, valid until the next read.
func (d *Decoder) parseValueLine(line []byte, want Want) (name []byte, hit Hit, size int, err error) {
	rest, ok := bytes.CutPrefix(line, []byte("VALUE "))
	if !ok {
		return nil, hit, 0, malformed("unknown status")
	}
	key, rest, _ := bytes.Cut(rest, []byte{' '})
	if len(key) < len(d.Prefix) || string(key[:len(d.Prefix)]) != d.Prefix {
		return nil, hit, 0, errAnother
	}
	field, rest := nextField(rest)
	flags, ok := parseUint(field)
	if !ok || flags > math.MaxUint32 {
		return nil, hit, 0, malformed("bad number")
	}
	hit.Flags = uint32(flags)
	field, rest = nextField(rest)
	size, err = d.parseSize(field)
	if want&WantCAS != 0 {
		field, _ = nextField(rest)
		if hit.CAS, ok = parseUint(field); !ok {
			return nil, hit, 0, malformed("a requested field is missing")
		}
	}
	return key[len(d.Prefix):], hit, size, err
}

// announcedSize returns the field of a value line that has the value's length.
func announcedSize(line []byte) (field []byte) {
	for range 2 { // VALUE and the key
		_, line, _ = bytes.Cut(line, []byte{' '})
	}
	_, line = nextField(line) // the flags
	field, _ = nextField(bytes.TrimSuffix(line, []byte{'\r'}))
	return field
}

func (d *Decoder) decodeText(line []byte, r *Reply) (err error) {
	for total := 0; bytes.HasPrefix(line, []byte("STAT ")); {
		if total += len(line) + 64; total > maxStats {
			return malformed("endless statistics")
		}
		if r.Stats == nil {
			r.Stats = map[string]string{}
		}
		name, value := nextField(line[len("STAT"):])
		r.Stats[string(name)] = string(bytes.TrimSpace(value))
		if line, err = d.Line(); err != nil {
			return err
		}
	}
	r.Status, r.Line = OK, string(line)
	switch word, _ := nextField(line); string(word) {
	case "END", "OK", "RESET", "VERSION", "STORED":
	case "MEMLIMIT_TOO_SMALL", "MEMLIMIT_ADJUST_FAILED":
		r.Status = Refused
	default:
		if r.Status = Refused; !isError(line) {
			return malformed("unknown status")
		}
	}
	return nil
}
