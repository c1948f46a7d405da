package wire

import (
	"bytes"
	order "encoding/binary"
	"math"
)

const (
	requestMagic = 0x80
	replyMagic   = 0x81
	headerSize   = 24

	errPacket = clientError("Invalid arguments")
)

// A shape is what an opcode means, and which parts its packet has.
type shape struct {
	op                Op
	extras            int
	key, value, quiet bool
	// touches and echoesKey are for Get.
	touches, echoesKey bool
}

func (s shape) quietly() shape {
	s.quiet = true
	return s
}

const touchOpcode = 0x1c

var shapes = func() (all [256]shape) {
	for opcodes, s := range map[[2]byte]shape{ // the loud opcode, and the quiet one
		{0x00, 0x09}: {op: Get, key: true},
		{0x0c, 0x0d}: {op: Get, key: true, echoesKey: true},
		{0x1d, 0x1e}: {op: Get, key: true, extras: 4, touches: true},
		{0x23, 0x24}: {op: Get, key: true, extras: 4, touches: true, echoesKey: true},
		{0x01, 0x11}: {op: Set, key: true, extras: 8, value: true},
		{0x02, 0x12}: {op: Add, key: true, extras: 8, value: true},
		{0x03, 0x13}: {op: Replace, key: true, extras: 8, value: true},
		{0x04, 0x14}: {op: Delete, key: true},
		{0x05, 0x15}: {op: Increment, key: true, extras: 20},
		{0x06, 0x16}: {op: Decrement, key: true, extras: 20},
		{0x07, 0x17}: {op: Quit},
		{0x08, 0x18}: {op: Flush},
		{0x0e, 0x19}: {op: Append, key: true, value: true},
		{0x0f, 0x1a}: {op: Prepend, key: true, value: true},
	} {
		all[opcodes[0]], all[opcodes[1]] = s, s.quietly()
	}
	all[touchOpcode] = shape{op: Get, key: true, extras: 4, touches: true} // its reply has the flags and the CAS
	all[0x0a], all[0x0b], all[0x10] = shape{op: Noop}, shape{op: Version}, shape{op: Stats}
	all[0x20], all[0x21] = shape{op: Mechanisms}, shape{op: Login, key: true, value: true}
	return all
}()

// fits reports whether a packet's parts are right for the shape.
func (s shape) fits(extras, key int, value int64) bool {
	return (extras == s.extras || s.op == Flush && extras == 4) &&
		(s.key == (key > 0) || s.op == Stats) && key <= MaxKey &&
		(value == 0 || s.value && value > 0)
}

// packet decodes a request of the binary protocol.
func (d *Decoder) packet(in []byte, r *Request) (used, need int) {
	if len(in) < headerSize {
		return 0, headerSize
	}
	r.form = form{dialect: binary, opcode: in[1], opaque: order.BigEndian.Uint32(in[12:])}
	s, extras, key, body := shapes[r.opcode], int(in[4]), int(order.BigEndian.Uint16(in[2:])), int64(order.BigEndian.Uint32(in[8:]))
	size, head := body-int64(extras+key), headerSize+extras+key
	switch {
	case in[0] != requestMagic || s.op != 0 && !s.fits(extras, key, size):
		r.abort(errPacket)
		return len(in), 0
	case s.op == 0:
		r.Refusal, d.skip = ErrUnknown, body
		return headerSize, 0
	case len(in) < head:
		return 0, head
	}
	r.Op, r.quiet, r.Key = s.op, s.quiet, string(in[headerSize+extras:head])
	r.unpack(s, in[headerSize:headerSize+extras], order.BigEndian.Uint64(in[16:]))
	if !d.admit(r, size, size, len(in)-head) {
		return head, 0
	}
	total := head + int(size)
	if len(in) < total {
		return 0, total
	}
	if r.Value = in[head:total]; r.Op == Login {
		r.Value = plainLogin(r.Key, r.Value)
	}
	return total, 0
}

func (r *Request) unpack(s shape, extras []byte, cas uint64) {
	word := func(at int) int64 { return int64(order.BigEndian.Uint32(extras[at:])) }
	if r.Op != Get {
		r.CAS, r.Compares = cas, cas != 0
	}
	// An append learns no CAS, unless it knows what it appends to. Its reply gets one that matches nothing.
	if !r.quiet && r.Op != Delete && (r.Compares || r.Op != Append && r.Op != Prepend) {
		r.Want = WantCAS
	}
	switch r.Op {
	case Get:
		if r.Want = WantCAS; r.opcode != touchOpcode {
			r.Want |= WantValue
		}
		if s.touches {
			r.Touches, r.Expiry = true, word(0)
		}
	case Set, Add, Replace:
		r.Flags, r.Expiry = uint32(word(0)), word(4)
	case Increment, Decrement:
		r.Delta, r.Initial = order.BigEndian.Uint64(extras), order.BigEndian.Uint64(extras[8:])
		r.Creates, r.CreateExpiry = word(16) != math.MaxUint32, word(16)
	case Flush:
		if len(extras) > 0 && word(0) != 0 {
			r.refuse(errDelayed)
		}
	}
}

// plainLogin turns SASL's PLAIN message into the text protocol's. Anything else is no login.
func plainLogin(mechanism string, message []byte) []byte {
	parts := bytes.SplitN(message, []byte{0}, 3)
	if mechanism != "PLAIN" || len(parts) != 3 {
		return nil
	}
	return bytes.Join(parts[1:], []byte(" "))
}
