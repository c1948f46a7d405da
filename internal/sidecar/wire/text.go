package wire

import (
	"bytes"
	"math"
	"strconv"
)

const (
	// noValue is the size of the value of a command that has none.
	noValue = -1
	// maxWords is more than any command but a get can use.
	maxWords = 24
)

func isGet(name []byte) bool {
	switch string(name) {
	case "get", "gets", "gat", "gats":
		return true
	}
	return false
}

// beginGet checks the whole line, and decodes its first key.
func (d *Decoder) beginGet(line, name, keys []byte, r *Request) (used int) {
	r.Op, r.Want = Get, WantValue
	if name[len(name)-1] == 's' {
		r.Want |= WantCAS
	}
	if r.Touches = name[1] == 'a'; r.Touches && len(keys) > 0 {
		var word []byte
		word, keys = cutWord(keys)
		r.Expiry = r.expiry(word, errExpiry)
	}
	if len(keys) == 0 {
		r.refuse(ErrUnknown)
	}
	for rest := keys; len(rest) > MaxKey; {
		var key []byte
		if key, rest = cutWord(rest); len(key) > MaxKey {
			r.refuse(errFormat)
		}
	}
	if r.Refusal != nil {
		return len(line)
	}
	start := len(trimEnd(line)) - len(keys)
	d.get, d.keys = *r, len(line)-start
	return start + d.nextKey(line[start:], r)
}

// nextKey decodes one key at a time, so that a long line takes no memory beyond its own.
func (d *Decoder) nextKey(in []byte, r *Request) (used int) {
	keys := trimEnd(in[:d.keys])
	key, rest := cutWord(keys)
	*r = d.get
	r.Key, r.more, used = string(key), len(rest) > 0, d.keys
	if r.more {
		used = len(keys) - len(rest)
	}
	d.keys -= used
	return used
}

// parseLine decodes any command but a get, and returns the size of the value that follows.
func parseLine(name, rest []byte, r *Request) (size int64) {
	args := make([][]byte, 0, maxWords)
	for len(rest) > 0 && len(args) < maxWords {
		var word []byte
		word, rest = cutWord(rest)
		args = append(args, word)
	}
	switch string(name) {
	case "set":
		return r.store(Set, args)
	case "add":
		return r.store(Add, args)
	case "replace":
		return r.store(Replace, args)
	case "append":
		return r.store(Append, args)
	case "prepend":
		return r.store(Prepend, args)
	case "cas":
		r.Compares = true
		return r.store(Set, args)
	case "ms":
		return r.metaSet(args)
	case "mg":
		r.meta(Get, args, getFlags)
	case "md":
		r.meta(Delete, args, deleteFlags)
	case "ma":
		r.Delta = 1
		r.meta(Increment, args, counterFlags)
	case "mn":
		r.Op, r.word = Noop, "MN"
	case "delete":
		r.delete(args)
	case "incr":
		r.count(Increment, args)
	case "decr":
		r.count(Decrement, args)
	case "touch":
		if r.takes(args, 2) {
			r.Op, r.Key, r.Expiry = Touch, r.key(args[0]), r.expiry(args[1], errExpiry)
		}
	case "flush_all":
		r.flush(args)
	case "verbosity":
		if r.takes(args, 1) {
			r.Op = Noop
			r.number(args[0], 32, errFormat)
		}
	case "stats":
		r.Op, r.Key = Stats, string(bytes.Join(args, []byte(" ")))
	case "version":
		r.Op = Version
	case "quit":
		r.Op, r.quiet = Quit, true
	default:
		r.refuse(ErrUnknown)
		// A web page can make a browser post commands to a port on loopback.
		if len(args) > 0 && bytes.HasPrefix(args[len(args)-1], []byte("HTTP/")) {
			r.abort(ErrUnknown)
		}
	}
	return noValue
}

// takes reports whether there are n arguments, or one more, and notes a final noreply.
func (r *Request) takes(args [][]byte, n int) bool {
	if len(args) != n && len(args) != n+1 {
		r.refuse(ErrUnknown)
		return false
	}
	r.quiet = len(args) > 0 && string(args[len(args)-1]) == "noreply"
	return true
}

func (r *Request) store(op Op, args [][]byte) (size int64) {
	n := 4
	if r.Compares {
		n++
	}
	// A word too many may be the half of a key with a space, and the size is then another number.
	if !r.takes(args, n) || len(args) > n && !r.quiet {
		r.abort(errFormat)
		return noValue
	}
	r.Op, r.Key = op, r.key(args[0])
	r.Flags, r.Expiry = uint32(r.number(args[1], 32, errFormat)), r.expiry(args[2], errFormat)
	if r.Compares {
		r.CAS = r.number(args[4], 64, errFormat)
	}
	return r.size(args[3])
}

func (r *Request) delete(args [][]byte) {
	if len(args) < 1 || len(args) > 3 {
		r.refuse(ErrUnknown)
		return
	}
	r.Op, r.Key, args = Delete, r.key(args[0]), args[1:]
	if r.quiet = len(args) > 0 && string(args[len(args)-1]) == "noreply"; r.quiet {
		args = args[:len(args)-1]
	}
	// Old clients send a delay of zero.
	if len(args) > 1 || len(args) == 1 && string(args[0]) != "0" {
		r.refuse(errFormat + ".  Usage: delete <key> [noreply]")
	}
}

func (r *Request) count(op Op, args [][]byte) {
	if r.takes(args, 2) {
		r.Op, r.Key, r.Delta = op, r.key(args[0]), r.number(args[1], 64, errDelta)
	}
}

func (r *Request) flush(args [][]byte) {
	if !r.takes(args, min(len(args), 1)) {
		return
	}
	r.Op = Flush
	if delayed := len(args) == 2 || len(args) == 1 && !r.quiet; delayed && r.expiry(args[0], errExpiry) > 0 {
		r.refuse(errDelayed)
	}
}

// The methods below read one word, and refuse the request if it is bad.

func (r *Request) key(word []byte) string {
	if len(word) > MaxKey {
		r.refuse(errFormat)
		return ""
	}
	return string(word)
}

func (r *Request) number(word []byte, bits int, bad error) uint64 {
	n, err := strconv.ParseUint(string(word), 10, bits)
	if err != nil {
		r.refuse(bad)
	}
	return n
}

func (r *Request) expiry(word []byte, bad error) int64 {
	n, err := strconv.ParseInt(string(word), 10, 64)
	if err != nil || n > math.MaxUint32 {
		r.refuse(bad)
	}
	return n
}

func (r *Request) size(word []byte) int64 {
	n, err := strconv.ParseUint(string(word), 10, 31)
	if err != nil {
		r.abort(errFormat)
	}
	return int64(n)
}
