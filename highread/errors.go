package highread

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/highread-go/memcache/internal/errs"
)

var (
	// ErrMiss means that the key is not in the cache.
	ErrMiss = errs.ErrMiss
	// ErrNotStored means that Add found the key, or that Replace, Append or Prepend did not.
	ErrNotStored = errs.ErrNotStored
	// ErrConflict means that the key changed after its token was read.
	ErrConflict = errs.ErrConflict
	// ErrInvalidKey means that a key is empty or longer than 64 KiB, or that the namespace is unusable.
	ErrInvalidKey = errs.ErrInvalidKey
	// ErrTooLarge means that a value exceeds a server's item size limit.
	ErrTooLarge = errs.ErrTooLarge
	// ErrNotNumber means that Increment or Decrement found a value that is not a decimal number.
	ErrNotNumber = errs.ErrNotNumber
	// ErrNoServers means that both clusters are empty or off.
	ErrNoServers = errs.ErrNoServers
	// ErrUnavailable means that no copy could be asked, or too few for a write. It is not a miss.
	ErrUnavailable = errs.ErrUnavailable
	// ErrUnknownOutcome means that a key's leader failed during a conditional
	// write, which was applied once or not at all. The client does not retry it.
	ErrUnknownOutcome = errs.ErrUnknownOutcome
	// ErrDuplicateServer means that a server's name or address is already registered, in either cluster.
	ErrDuplicateServer = errors.New("duplicate server")
	// ErrUnknownServer means that no server has the given name or address.
	ErrUnknownServer = errors.New("unknown server")
	// ErrReadOnly means that a read-only client was asked to write.
	ErrReadOnly = errors.New("the client is read-only")
	// ErrDecode means that a View's codec cannot read a cached value.
	ErrDecode = errors.New("cannot decode the cached value")
	// ErrClosed means that the client has been closed.
	ErrClosed = errs.ErrClosed
)

// KeyErrors is the error of a call on many keys that failed for some of them.
// [errors.Is] looks at each key's error.
type KeyErrors map[string]error

// Error gives the number of keys and one of their errors. It names no key.
func (e KeyErrors) Error() string {
	if len(e) == 0 {
		return "no key failed"
	}
	return fmt.Sprintf("%d of the keys failed, one with: %v", len(e), e[slices.Min(slices.Collect(maps.Keys(e)))])
}

// Unwrap returns the keys' errors.
func (e KeyErrors) Unwrap() []error { return slices.Collect(maps.Values(e)) }

func (e *KeyErrors) add(key string, err error) {
	if *e == nil {
		*e = KeyErrors{}
	}
	(*e)[key] = err
}

func (e KeyErrors) orNil() error {
	if len(e) == 0 {
		return nil
	}
	return e
}

var ordinary = []error{ErrMiss, ErrNotStored, ErrConflict, context.Canceled, context.DeadlineExceeded}

// wrap says which client and call an error is from. Ordinary outcomes stay
// bare, so that they cost nothing and can be compared with ==.
func (c *Client) wrap(op string, err error) error {
	if err == nil || slices.Contains(ordinary, err) {
		return err
	}
	if name := c.Name(); name != "" {
		return fmt.Errorf("highread %s: %s: %w", name, op, err)
	}
	return fmt.Errorf("highread: %s: %w", op, err)
}
