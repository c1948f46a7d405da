package highreadotel

import (
	"context"
	"errors"

	"github.com/highread-go/memcache/highread"
)

// errorTypes is in order of precedence. The context's errors come last, because
// a server's failure may wrap the deadline of a dial.
var errorTypes = []struct {
	err  error
	name string
}{
	{highread.ErrUnknownOutcome, "unknown_outcome"},
	{highread.ErrUnavailable, "unavailable"},
	{highread.ErrNoServers, "no_servers"},
	{highread.ErrClosed, "closed"},
	{highread.ErrReadOnly, "read_only"},
	{highread.ErrTooLarge, "too_large"},
	{highread.ErrInvalidKey, "invalid_key"},
	{highread.ErrNotNumber, "not_number"},
	{highread.ErrDecode, "decode"},
	{context.DeadlineExceeded, "deadline_exceeded"},
	{context.Canceled, "canceled"},
}

// errorType returns the error.type of err, or "" if it is no failure.
func errorType(err error) string {
	if err == nil {
		return ""
	}
	for _, known := range errorTypes {
		if errors.Is(err, known.err) {
			return known.name
		}
	}
	if errors.Is(err, highread.ErrMiss) || errors.Is(err, highread.ErrNotStored) || errors.Is(err, highread.ErrConflict) {
		return ""
	}
	return "_OTHER"
}
