package memserver

import (
	"strings"
)

const (
	// maxOpaqueLen includes the O, so it is a byte less than protocol.txt says.
	maxOpaqueLen = 32

	replyBadToken   = "CLIENT_ERROR bad token in command line format"
	replyBadFlag    = "CLIENT_ERROR invalid or duplicate flag"
	replyLongOpaque = "CLIENT_ERROR opaque token too long"
)

// metaFlags are the parsed flags of a meta command.
type metaFlags struct {
	words       []string // as sent: replies follow their order
	letters     uint64   // a bit for each of words
	cas         uint64   // C
	delta       uint64   // D
	clientFlags uint32   // F
	initial     uint64   // J
	mode        byte     // M
	createTTL   int32    // N
	ttl         int32    // T
}

func (f *metaFlags) has(letter byte) bool { return f.letters&bit(letter) != 0 }

// bit is zero for what is not a letter.
func bit(letter byte) uint64 { return 1 << (letter - 'A') }

// parseMetaFlags returns the flags, or the error line to reply with. Valid flags
// that this server lacks are named in unsupported: ignoring them would let a
// test pass for the wrong reason. Other errors read as generic, if that is set.
func parseMetaFlags(words []string, unsupported, generic string) (f metaFlags, problem string) {
	f.delta = 1
	for i, word := range words {
		if strings.IndexByte(unsupported, word[0]) >= 0 {
			return f, "CLIENT_ERROR flag " + word[:1] + " is not supported by the in-process server"
		}
		if problem = f.parse(word); problem != "" {
			if generic != "" && problem != replyLongOpaque {
				problem = generic
			}
			return f, problem
		}
		f.words = words[:i+1]
		f.letters |= bit(word[0])
	}
	return f, ""
}

func (f *metaFlags) parse(word string) (problem string) {
	letter, token, ok := word[0], word[1:], true
	if f.has(letter) {
		return "CLIENT_ERROR duplicate flag"
	}
	switch letter {
	case 'c', 'f', 'h', 'k', 'l', 'q', 's', 't', 'u', 'v', 'L', 'P':
	case 'O':
		if len(word) > maxOpaqueLen {
			return replyLongOpaque
		}
	case 'M':
		if len(token) != 1 {
			return "CLIENT_ERROR incorrect length for M token"
		}
		f.mode = token[0]
	case 'F':
		n, valid := parseUint(token)
		if !valid {
			return replyBadFormat
		}
		f.clientFlags = uint32(n)
	case 'C':
		f.cas, ok = parseUint(token)
	case 'D':
		f.delta, ok = parseUint(token)
	case 'J':
		f.initial, ok = parseUint(token)
	case 'N':
		f.createTTL, ok = parseInt32(token)
	case 'T':
		f.ttl, ok = parseInt32(token)
	default:
		return "CLIENT_ERROR invalid flag"
	}
	if !ok {
		return replyBadToken
	}
	return ""
}

// replyMeta writes a status line. It echoes k and O, and asks field, if not
// nil, for the number that goes with each other flag.
func (c *session) replyMeta(status outcome, key string, f *metaFlags, field func(letter byte) (int64, bool)) {
	c.out.WriteString(string(status))
	c.writeFlags(key, f, field)
	c.out.WriteString("\r\n")
}

// writeHit begins the status line of a success that may carry a value of n bytes.
func (c *session) writeHit(f *metaFlags, n int) {
	if f.has('v') {
		c.out.WriteString("VA")
		c.writeNumber("", int64(n))
	} else {
		c.out.WriteString(string(done))
	}
}

func (c *session) writeFlags(key string, f *metaFlags, field func(letter byte) (int64, bool)) {
	for _, word := range f.words {
		switch letter := word[0]; {
		case letter == 'k':
			c.out.WriteString(" k")
			c.out.WriteString(key)
		case letter == 'O':
			c.out.WriteByte(' ')
			c.out.WriteString(word)
		case field != nil:
			if n, ok := field(letter); ok {
				c.writeNumber(word[:1], n)
			}
		}
	}
}
