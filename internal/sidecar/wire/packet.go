package wire

import (
	"bufio"
	order "encoding/binary"
	"errors"
	"strconv"

	"github.com/highread-go/memcache/highread"
)

// Unmatched is the CAS in a reply that must have one, when the write's own is not known.
// The library's are hashes, so a swap with it is refused.
const Unmatched = 1

const (
	statusNotFound    = 0x01
	statusExists      = 0x02
	statusTooLarge    = 0x03
	statusInvalid     = 0x04
	statusNotStored   = 0x05
	statusNotNumber   = 0x06
	statusAuth        = 0x20
	statusUnknown     = 0x81
	statusNoMemory    = 0x82
	statusUnavailable = 0x86
)

// A packet is a reply of the binary protocol.
type packet struct {
	status        uint16
	cas           uint64
	extras, value []byte
	key           string
}

func (p packet) write(w *bufio.Writer, r form) {
	b := order.BigEndian.AppendUint16(append(w.AvailableBuffer(), replyMagic, r.opcode), uint16(len(p.key)))
	b = order.BigEndian.AppendUint16(append(b, byte(len(p.extras)), 0), p.status)
	b = order.BigEndian.AppendUint32(b, uint32(len(p.extras)+len(p.key)+len(p.value)))
	b = order.BigEndian.AppendUint64(order.BigEndian.AppendUint32(b, r.opaque), p.cas)
	_, _ = w.Write(append(append(b, p.extras...), p.key...))
	_, _ = w.Write(p.value)
}

// replyBinary holds back the failure of a quiet get until a request that is not quiet.
// If that is a noop, the noop fails in its place. Dalli takes any error for the end of
// its quiet gets, and would take the replies after it for those of its next requests.
func (e *Encoder) replyBinary(w *bufio.Writer, r *Request, result *Result) {
	switch {
	case r.Op == Get && r.quiet && result.Err != nil && !errors.Is(result.Err, highread.ErrMiss):
		e.quietErr, e.quietGet = result.Err, r.form
		return
	case e.quietErr != nil && r.Op == Noop:
		result.Err, e.quietErr = e.quietErr, nil
	case e.quietErr != nil && !r.quiet:
		writePackets(w, &Request{Op: Get, form: e.quietGet}, &Result{Err: e.quietErr})
		e.quietErr = nil
	}
	writePackets(w, r, result)
}

func writePackets(w *bufio.Writer, r *Request, result *Result) {
	var p packet
	it, missed := &result.Item, r.Op == Get && errors.Is(result.Err, highread.ErrMiss)
	if shapes[r.opcode].echoesKey {
		p.key = r.Key
	}
	switch {
	case missed && r.quiet:
		return
	case missed && p.key != "":
		p.status = statusNotFound
	case result.Err != nil:
		status, message := failure(r.Op, result.Err)
		p = packet{status: status, value: []byte(message)}
	case r.Op == Get:
		p.cas, p.extras, p.value = it.CAS, order.BigEndian.AppendUint32(nil, it.Flags), it.Value
	case r.quiet:
		return
	case r.Op == Increment, r.Op == Decrement:
		n, _ := strconv.ParseUint(string(it.Value), 10, 64) // the sidecar wrote it
		p.cas, p.value = it.CAS, order.BigEndian.AppendUint64(nil, n)
	case r.Op >= Set && r.Op <= Prepend:
		p.cas = max(it.CAS, Unmatched)
	case r.Op == Stats:
		for _, stat := range result.Stats {
			packet{key: stat.Name, value: []byte(stat.Value)}.write(w, r.form)
		}
	case r.Op == Mechanisms:
		p.value = []byte("PLAIN")
	case r.Op == Login:
		p.value = []byte("Authenticated")
	case r.Op == Version:
		p.value = it.Value
	}
	p.write(w, r.form)
}

func failure(op Op, err error) (status uint16, message string) {
	refused := errors.Is(err, highread.ErrNotStored)
	switch {
	case errors.Is(err, highread.ErrMiss), refused && op == Replace, errors.Is(err, ErrUnknown) && op == Stats:
		return statusNotFound, "Not found"
	case errors.Is(err, highread.ErrConflict), refused && op == Add:
		return statusExists, "Data exists for key."
	case refused:
		return statusNotStored, "Not stored."
	case errors.Is(err, highread.ErrTooLarge):
		return statusTooLarge, "Too large."
	case errors.Is(err, highread.ErrNotNumber):
		return statusNotNumber, "Non-numeric server-side value for incr or decr"
	case errors.Is(err, ErrUnknown):
		return statusUnknown, "Unknown command"
	case errors.Is(err, ErrNoMemory):
		return statusNoMemory, "Out of memory"
	case errors.Is(err, ErrUnauthenticated), errors.Is(err, ErrBadLogin), errors.Is(err, ErrNoFlush):
		return statusAuth, "Auth failure."
	case errors.As(err, new(clientError)):
		return statusInvalid, err.Error()
	}
	return statusUnavailable, oneLine(err)
}
