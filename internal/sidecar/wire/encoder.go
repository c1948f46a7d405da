package wire

import (
	"bufio"
	"cmp"
	"encoding/base64"
	"errors"
	"math"
	"strconv"
	"strings"
	"time"

	"github.com/highread-go/memcache/highread"
)

// Encoder writes the replies of one connection, in the order of its requests.
// A failure to write is left in the writer.
type Encoder struct {
	getFailed bool // the get in progress has had its error, in place of END
	// quietErr is why a quiet get of the binary protocol failed, until that has been said.
	quietErr error
	quietGet form
}

// Omits reports whether the reply will leave out what becomes of r.
func (e *Encoder) Omits(r *Request) bool { return e.getFailed && r.Op == Get }

// Reply answers a request.
func (e *Encoder) Reply(w *bufio.Writer, r *Request, result *Result) {
	// libmemcached cannot send back a CAS of 20 digits, and Java's is signed. The library ignores this bit.
	result.Item.CAS &= math.MaxInt64
	switch {
	case r.dialect == binary:
		e.replyBinary(w, r, result)
	case r.dialect == meta:
		replyMeta(w, r, result)
	case r.Op == Get:
		e.replyGet(w, r, result)
	case !r.quiet:
		replyText(w, r, result)
	}
}

func (e *Encoder) replyGet(w *bufio.Writer, r *Request, result *Result) {
	it := &result.Item
	switch {
	case e.getFailed, errors.Is(result.Err, highread.ErrMiss):
	case result.Err != nil:
		e.getFailed = true
		writeLine(w, errorLine(result.Err))
	default:
		line := append(append(w.AvailableBuffer(), "VALUE "...), r.Key...)
		line = appendNumber(appendNumber(line, " ", uint64(it.Flags)), " ", uint64(len(it.Value)))
		if r.Want&WantCAS != 0 {
			line = appendNumber(line, " ", it.CAS)
		}
		writeBlock(w, line)
		writeBlock(w, it.Value)
	}
	if !r.more && !e.getFailed {
		writeLine(w, "END")
	}
	e.getFailed = e.getFailed && r.more
}

var successes = map[Op]string{Touch: "TOUCHED", Delete: "DELETED", Flush: "OK", Noop: "OK"}

func replyText(w *bufio.Writer, r *Request, result *Result) {
	switch err := result.Err; {
	case errors.Is(err, highread.ErrMiss):
		writeLine(w, "NOT_FOUND")
	case errors.Is(err, highread.ErrNotStored):
		writeLine(w, "NOT_STORED")
	case errors.Is(err, highread.ErrConflict):
		writeLine(w, "EXISTS")
	case err != nil:
		writeLine(w, errorLine(err))
	case r.Op == Increment, r.Op == Decrement:
		writeBlock(w, result.Item.Value)
	case r.Op == Version:
		writeLine(w, "VERSION "+string(result.Item.Value))
	case r.Op == Stats && r.Key == "reset":
		writeLine(w, "RESET")
	case r.Op == Stats:
		for _, stat := range result.Stats {
			writeLine(w, "STAT "+stat.Name+" "+stat.Value)
		}
		writeLine(w, "END")
	default:
		writeLine(w, cmp.Or(r.word, successes[r.Op], "STORED"))
	}
}

func replyMeta(w *bufio.Writer, r *Request, result *Result) {
	line, hit := w.AvailableBuffer(), result.Err == nil
	switch err := result.Err; {
	case errors.Is(err, highread.ErrMiss) && r.Op == Get:
		if r.quiet {
			return
		}
		line = append(line, "EN"...)
	case errors.Is(err, highread.ErrMiss):
		line = append(line, "NF"...)
	case errors.Is(err, highread.ErrNotStored):
		line = append(line, "NS"...)
	case errors.Is(err, highread.ErrConflict):
		line = append(line, "EX"...)
	case err != nil:
		writeLine(w, errorLine(err))
		return
	case r.quiet && r.Op != Get:
		return
	case r.Want&WantValue != 0:
		line = appendNumber(line, "VA ", uint64(len(result.Item.Value)))
	default:
		line = append(line, "HD"...)
	}
	writeBlock(w, appendFlags(line, r, result))
	if hit && r.Want&WantValue != 0 {
		writeBlock(w, result.Item.Value)
	}
}

// appendFlags answers the flags in the order that they came.
func appendFlags(line []byte, r *Request, result *Result) []byte {
	it := result.Item
	for word := range strings.SplitSeq(r.echo, " ") {
		switch {
		case word == "":
		case word[0] == 'O':
			line = append(append(line, ' '), word...)
		case word == "k" && r.echoes("b"):
			line = append(base64.StdEncoding.AppendEncode(append(line, " k"...), []byte(r.Key)), " b"...)
		case word == "k":
			line = append(append(line, " k"...), r.Key...)
		case word == "c" && r.Op >= Set && r.Op <= Prepend: // ms gives c0 with a refusal
			line = appendNumber(line, " c", it.CAS)
		case result.Err != nil:
		case word == "T" && r.Touches:
			it.TTL = TTL(r.Expiry) // for a t that comes later
		default:
			line = appendField(line, word[0], &it)
		}
	}
	switch result.Lease {
	case Won:
		line = append(line, " W"...)
	case Lost:
		line = append(line, " Z"...)
	}
	return line
}

func appendField(line []byte, letter byte, it *highread.Item) []byte {
	switch letter {
	case 'c':
		return appendNumber(line, " c", it.CAS)
	case 'f':
		return appendNumber(line, " f", uint64(it.Flags))
	case 's':
		return appendNumber(line, " s", uint64(it.Size))
	case 'l':
		return appendNumber(line, " l", uint64(it.LastAccess/time.Second))
	case 'h':
		if it.Fetched {
			return append(line, " h1"...)
		}
		return append(line, " h0"...)
	case 't':
		if it.TTL == 0 {
			return append(line, " t-1"...)
		}
		return appendNumber(line, " t", uint64(max(it.TTL, 0)/time.Second))
	}
	return line
}

// TTL converts one of memcached's expiries to the library's.
func TTL(expiry int64) time.Duration {
	const maxRelative = 30 * 24 * 60 * 60
	if expiry > maxRelative {
		expiry = cmp.Or(expiry-time.Now().Unix(), -1)
	}
	return time.Duration(max(expiry, -1)) * time.Second
}

func errorLine(err error) string {
	switch {
	case errors.Is(err, ErrUnknown):
		return "ERROR"
	case errors.Is(err, highread.ErrNotNumber):
		return "CLIENT_ERROR cannot increment or decrement non-numeric value"
	case errors.Is(err, highread.ErrTooLarge):
		return "SERVER_ERROR object too large for cache"
	case errors.As(err, new(clientError)):
		return "CLIENT_ERROR " + err.Error()
	}
	return "SERVER_ERROR " + oneLine(err)
}

// oneLine makes an error safe to send. It may quote a server.
func oneLine(err error) string {
	const longest = 200
	message := strings.Map(func(r rune) rune {
		if r < ' ' || r > '~' {
			return ' '
		}
		return r
	}, err.Error())
	return message[:min(len(message), longest)]
}

func appendNumber(line []byte, prefix string, n uint64) []byte {
	return strconv.AppendUint(append(line, prefix...), n, 10)
}

func writeBlock(w *bufio.Writer, block []byte) {
	_, _ = w.Write(block)
	_, _ = w.WriteString("\r\n")
}

func writeLine(w *bufio.Writer, line string) {
	_, _ = w.WriteString(line)
	_, _ = w.WriteString("\r\n")
}
