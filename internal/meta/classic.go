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
func (d *Decoder) decodeMany(line []byte, keys []string, r *Reply) (err error) {
	var chunk []byte
	for next := 0; string(line) != "END"; next++ {
		rest, ok := bytes.CutPrefix(line, []byte("VALUE "))
		if !ok {
			return malformed("unknown status")
		}
		key, rest := nextField(rest)
		name, ok := bytes.CutPrefix(key, []byte(d.Prefix))
		for next < len(keys) && keys[next] != string(name) {
			next++
		}
		if !ok || next == len(keys) {
			return malformed("it answers another request")
		}
		field, rest := nextField(rest)
		flags, ok := parseUint(field)
		if !ok || flags > math.MaxUint32 {
			return malformed("bad number")
		}
		field, _ = nextField(rest)
		size, err := d.parseSize(field)
		if err != nil {
			return err
		}
		var value []byte
		if size > 0 && size <= maxChunk/2 {
			if size > len(chunk) {
				chunk = make([]byte, size*min(valuesPerChunk, maxChunk/size, len(keys)-next))
			}
			value, chunk = chunk[:0:size], chunk[size:]
		}
		if value, err = d.Block(value, size); err != nil {
			return err
		}
		r.Hits = append(r.Hits, Hit{Index: next, Flags: uint32(flags), Value: value})
		if line, err = d.Line(); err != nil {
			return err
		}
	}
	r.Status = OK
	return nil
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
