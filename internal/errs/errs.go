// Package errs holds the sentinel errors that lower layers return and package
// highread exports. They are documented there.
package errs

import "errors"

// The sentinels.
var (
	ErrMiss           = errors.New("cache miss")
	ErrNotStored      = errors.New("not stored")
	ErrConflict       = errors.New("the key changed since it was read")
	ErrInvalidKey     = errors.New("invalid key")
	ErrTooLarge       = errors.New("value too large")
	ErrNotNumber      = errors.New("the value is not a decimal number")
	ErrNoServers      = errors.New("no servers registered")
	ErrUnavailable    = errors.New("unavailable")
	ErrUnknownOutcome = errors.New("the write may or may not have been applied")
	ErrClosed         = errors.New("client closed")
)

// As is errors.AsType, which needs Go 1.26. It allocates nothing if err is nil.
func As[E error](err error) (found E, ok bool) {
	if err == nil {
		return found, false
	}
	var target E
	ok = errors.As(err, &target)
	return target, ok
}
