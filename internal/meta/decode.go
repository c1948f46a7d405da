package meta

import (
	"bytes"
	"math"
)

// Expect is what decoding needs to know of the request that a reply answers.
type Expect struct {
	Op      Op
	Want    Want
	Opaque  uint16
	Partial bool   // its classic get goes on with the keys of another request
	Key     string // of GetShared
	Keys    []string
	// Classic is set for a request that was sent as a classic storage command.
	Classic ClassicStore
}

// Decoder reads replies and checks each against its request, so that one never
// reaches the wrong caller. After an error the stream is unusable.
type Decoder struct {
	*Buffer
	// Prefix is what was put before every key.
	Prefix string
	// MaxValue is the largest value that the server can truthfully announce.
	MaxValue int
}

// Decode reads one reply into r, which must be zero or Reset.
func (d *Decoder) Decode(e *Expect, r *Reply) error {
	switch e.Op {
	case GetShared:
		return d.decodeShared(e, r)
	case GetMany:
		return d.decodeMany(e, r)
	}
	line, err := d.Line()
	switch {
	case err != nil:
		return err
	case e.Op == Text:
		return d.decodeText(line, r)
	case e.Classic.sent:
		return d.decodeClassicStore(line, e, r)
	case len(line) > 2 && line[2] != ' ' && isError(line):
		return decodeError(line, r)
	}
	return d.decodeMeta(line, e, r)
}

// Complete reports whether the next reply is sure to be decoded without reading.
// It cannot tell for GetMany, Text and classic stores.
func (d *Decoder) Complete(e *Expect) bool {
	op := e.Op
	line, rest, found := bytes.Cut(d.Unread(), []byte{'\n'})
	var field []byte
	after := uint64(len("\r\n"))
	switch {
	case !found || op == GetMany || op == Text || e.Classic.sent:
		return false
	case len(line) < 4 || line[0] != 'V':
		return true
	case op == GetShared: // whose value is always followed by another line
		field, after = announcedSize(line), uint64(len("\r\nEND\r\n"))
	default:
		field, _ = nextField(line[len("VA "):])
	}
	size, ok := parseUint(field)
	return ok && size < uint64(len(rest)) && size+after <= uint64(len(rest))
}

func (d *Decoder) decodeMeta(line []byte, e *Expect, r *Reply) error {
	code, rest := nextField(line)
	hasValue := false
	switch string(code) {
	case "VA":
		r.Status, hasValue = OK, true
	case "HD":
		r.Status = OK
	case "EN", "NF":
		r.Status = NotFound
	case "NS":
		r.Status = NotStored
	case "EX":
		r.Status = Changed
	default:
		return malformed("unknown status")
	}
	miss := code[0] == 'E' && code[1] == 'N'
	if r.Status == OK && hasValue != (e.Want&WantValue != 0) || r.Status != OK && miss != (e.Op == Get) {
		return malformed("the status does not fit the request")
	}
	var size []byte
	if hasValue {
		size, rest = nextField(rest)
	}
	echoed, got, err := parseFlags(rest, e.Opaque, r)
	switch {
	case err != nil:
		return err
	case !echoed && !miss: // before 1.6.18 a miss echoes nothing
		return malformed("no opaque")
	case r.Status == OK && e.Want&^got&(WantFlags|WantCAS|WantTTL) != 0:
		return malformed("a requested field is missing")
	case !hasValue:
		return nil
	}
	if r.Size, err = d.parseSize(size); err != nil {
		return err
	}
	return d.decodeValue(e, r)
}

// decodeValue reads a value of r.Size bytes.
func (d *Decoder) decodeValue(e *Expect, r *Reply) (err error) {
	if e.Want&Borrow == 0 {
		r.Value, err = d.Block(nil, r.Size)
		return err
	}
	r.scratch, err = d.Block(r.scratch[:0], r.Size)
	r.Value = r.scratch
	return err
}

// parseFlags reads a reply's flags into r, and returns which there were.
func parseFlags(rest []byte, opaque uint16, r *Reply) (echoed bool, got Want, err error) {
	for {
		var field []byte
		if field, rest = nextField(rest); len(field) == 0 {
			return echoed, got, nil
		}
		n, ok := parseUint(field[1:])
		switch field[0] {
		case 'O':
			if echoed = true; !ok || n != uint64(opaque) {
				return false, 0, errAnother
			}
		case 'f':
			r.Flags, ok, got = uint32(n), ok && n <= math.MaxUint32, got|WantFlags
		case 'c':
			r.CAS, got = n, got|WantCAS
		case 't':
			r.TTL, got = int64(n), got|WantTTL
			if string(field) == "t-1" {
				r.TTL, ok = NoExpiry, true
			} else if n > math.MaxInt32 {
				r.TTL = 0 // the item expired as it was read, and the server's subtraction wrapped
			}
		case 's':
			r.Size = int(min(n, math.MaxInt32))
		case 'l':
			r.LastAccess = int64(min(n, math.MaxInt32))
		case 'h':
			r.Fetched = n == 1
		default:
			ok = true // W, X, Z, and whatever later servers add
		}
		if !ok {
			return false, 0, malformed("bad number")
		}
	}
}

func (d *Decoder) parseSize(field []byte) (int, error) {
	n, ok := parseUint(field)
	if !ok || n > uint64(d.MaxValue) {
		return 0, malformed("impossible value length")
	}
	return int(n), nil
}

func isError(line []byte) bool {
	return bytes.HasPrefix(line, []byte("SERVER_ERROR")) ||
		bytes.HasPrefix(line, []byte("CLIENT_ERROR")) ||
		bytes.HasPrefix(line, []byte("ERROR"))
}

// decodeError decides whether the stream survives an error line. One that
// rejects our syntax leaves no way to know how much the server consumed.
func decodeError(line []byte, r *Reply) error {
	r.Status, r.Line = Refused, string(line)
	if line[0] == 'S' || bytes.Contains(line, []byte("non-numeric")) {
		return nil
	}
	return malformed(r.Refusal().Error())
}

// nextField splits at a run of spaces, since older servers send extra ones.
func nextField(b []byte) (field, rest []byte) {
	start := 0
	for start < len(b) && b[start] == ' ' {
		start++
	}
	end := start
	for end < len(b) && b[end] != ' ' {
		end++
	}
	return b[start:end], b[end:]
}

func parseUint(b []byte) (n uint64, ok bool) {
	for _, c := range b {
		digit := uint64(c - '0')
		if digit > 9 || n > math.MaxUint64/10 || n*10+digit < digit {
			return 0, false
		}
		n = n*10 + digit
	}
	return n, len(b) > 0
}
