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

// decodeMany reads the reply to a classic get. It has no opaque, but its keys
// come in the order asked, which is checked instead.
func (d *Decoder) decodeMany(line []byte, e *Expect, r *Reply) (err error) {
	var chunk []byte
	keys := e.Keys
	for next := 0; string(line) != "END"; next++ {
		name, flags, size, err := d.parseValueLine(line)
		if err != nil {
			return err
		}
		for next < len(keys) && keys[next] != string(name) {
			next++
		}
		if next == len(keys) {
			return errAnother
		}
		hit := Hit{Index: next, Flags: flags}
		if e.Want&WantCAS != 0 {
			if hit.CAS, err = parseCAS(line); err != nil {
				return err
			}
		}
		if size > 0 && size <= maxChunk/2 {
			if size > len(chunk) {
				chunk = make([]byte, size*min(valuesPerChunk, maxChunk/size, len(keys)-next))
			}
			hit.Value, chunk = chunk[:0:size], chunk[size:]
		}
		if hit.Value, err = d.Block(hit.Value, size); err != nil {
			return err
		}
		r.Hits = append(r.Hits, hit)
		if line, err = d.Line(); err != nil {
			return err
		}
	}
	r.Status = OK
	return nil
}

// decodeShared reads one key's part of the reply to a classic get. A miss has
// no part: the next line is about a later key, or is the end.
func (d *Decoder) decodeShared(e *Expect, r *Reply) error {
	line, length, err := d.peekLine()
	if err != nil {
		return err
	}
	if r.Status = NotFound; string(line) != "END" {
		name, flags, size, err := d.parseValueLine(line)
		if err != nil {
			return err
		}
		if string(name) == e.Key {
			d.start += length
			r.Status, r.Flags, r.Size = OK, flags, size
			if err := d.decodeValue(e, r); err != nil {
				return err
			}
		}
	}
	if !e.Last {
		return nil
	}
	if line, err = d.Line(); err == nil && string(line) != "END" {
		return errAnother
	}
	return err
}

var errAnother = malformed("it answers another request")

// parseValueLine returns the key without the prefix, valid until the next read.
func (d *Decoder) parseValueLine(line []byte) (name []byte, flags uint32, size int, err error) {
	rest, ok := bytes.CutPrefix(line, []byte("VALUE "))
	if !ok {
		return nil, 0, 0, malformed("unknown status")
	}
	key, rest := nextField(rest)
	if len(key) < len(d.Prefix) || string(key[:len(d.Prefix)]) != d.Prefix {
		return nil, 0, 0, errAnother
	}
	field, rest := nextField(rest)
	n, ok := parseUint(field)
	if !ok || n > math.MaxUint32 {
		return nil, 0, 0, malformed("bad number")
	}
	field, _ = nextField(rest)
	size, err = d.parseSize(field)
	return key[len(d.Prefix):], uint32(n), size, err
}

// parseCAS returns the last field of a value line in the reply to gets.
func parseCAS(line []byte) (uint64, error) {
	for range 4 { // VALUE, the key, its flags and its size
		_, line = nextField(line)
	}
	field, _ := nextField(line)
	cas, ok := parseUint(field)
	if !ok {
		return 0, malformed("a requested field is missing")
	}
	return cas, nil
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
