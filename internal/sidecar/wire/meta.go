package wire

import (
	"encoding/base64"
	"fmt"
	"strings"
)

// The flags that each command honours. P and L are for proxies, and mean nothing by definition.
const (
	anyFlags     = "bkqLOP"
	getFlags     = anyFlags + "cfhlstuvNRT"
	setFlags     = anyFlags + "cCFMT"
	deleteFlags  = anyFlags + "CIT"
	counterFlags = anyFlags + "ctvCDJMNT"

	// maxOpaque includes the O.
	maxOpaque = 32

	errToken = clientError("bad token in command line format")
)

func (r *Request) metaSet(args [][]byte) (size int64) {
	if len(args) < 2 {
		r.abort(errFormat)
		return noValue
	}
	length := args[1]
	args[1] = args[0]
	r.meta(Set, args[1:], setFlags)
	return r.size(length)
}

// meta decodes a key and its flags.
func (r *Request) meta(op Op, args [][]byte, honoured string) {
	r.dialect = meta
	if len(args) == 0 {
		r.refuse(ErrUnknown)
		return
	} else if len(args) >= maxWords-1 {
		r.refuse(clientError("options flags are too long"))
		return
	}
	r.Op, r.Key = op, r.key(args[0])
	var seen [256]bool
	echo := make([]byte, 0, 64)
	for _, word := range args[1:] {
		letter := word[0]
		switch {
		case seen[letter]:
			r.refuse(clientError("duplicate flag"))
		case strings.IndexByte(honoured, letter) < 0:
			r.refuse(clientError(fmt.Sprintf("invalid flag: %+q is not supported in this command", word[:1])))
		case letter == 'O' && len(word) > maxOpaque:
			r.refuse(clientError("opaque token too long"))
		case letter == 'O':
			echo = append(append(echo, word...), ' ')
		default:
			r.flag(letter, word[1:])
			echo = append(echo, letter, ' ')
		}
		seen[letter] = true
	}
	r.echo = string(echo)
	r.reconcile()
}

func (r *Request) flag(letter byte, token []byte) {
	switch letter {
	case 'b':
		key, err := base64.StdEncoding.DecodeString(r.Key)
		if r.Key = string(key); err != nil || len(key) == 0 {
			r.refuse(clientError("error decoding key"))
		}
	case 'q':
		r.quiet = true
	case 'v':
		r.Want |= WantValue
	case 'c':
		r.Want |= WantCAS
	case 't':
		r.Want |= WantTTL
	case 'h', 'l':
		r.Want |= WantHistory
	case 'u':
		r.Want |= NoBump
	case 'C':
		r.Compares, r.CAS = true, r.number(token, 64, errToken)
	case 'D':
		r.Delta = r.number(token, 64, errToken)
	case 'F':
		r.Flags = uint32(r.number(token, 32, errFormat))
	case 'I':
		r.Op = Invalidate
	case 'J':
		r.Initial = r.number(token, 64, errToken)
	case 'M':
		r.mode(token)
	case 'N':
		r.Creates, r.CreateExpiry = true, r.expiry(token, errToken)
	case 'R':
		r.Refresh = r.expiry(token, errToken)
	case 'T':
		r.Touches, r.Expiry = true, r.expiry(token, errToken)
	}
}

var (
	setModes     = map[string]Op{"S": Set, "E": Add, "R": Replace, "A": Append, "P": Prepend}
	counterModes = map[string]Op{"I": Increment, "+": Increment, "D": Decrement, "-": Decrement}
)

func (r *Request) mode(token []byte) {
	modes, command := setModes, "ms"
	if r.Op != Set {
		modes, command = counterModes, "ma"
	}
	if op, ok := modes[string(token)]; ok {
		r.Op = op
	} else {
		r.refuse(clientError("invalid mode for " + command + " M token"))
	}
}

// reconcile deals with flags whose meaning depends on others.
func (r *Request) reconcile() {
	switch r.Op {
	case Add:
		if r.Compares {
			r.refuse(clientError(`invalid flag: "C" is not supported with "ME"`))
		}
	case Invalidate:
		if r.Compares {
			r.refuse(clientError(`invalid flag: "C" is not supported with "I"`))
		}
	case Delete:
		if r.Touches {
			r.refuse(clientError(`invalid flag: "T" is not supported without "I"`))
		}
	case Append, Prepend:
		r.Touches = false // they keep the item's TTL and flags
		fallthrough
	case Increment, Decrement:
		r.Compares = r.CAS != 0
	}
}

// echoes reports whether the request had a flag.
func (r *Request) echoes(letter string) bool {
	return strings.HasPrefix(r.echo, letter+" ") || strings.Contains(r.echo, " "+letter+" ")
}
