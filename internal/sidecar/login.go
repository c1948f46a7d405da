package sidecar

import (
	"crypto/sha256"
	"crypto/subtle"
	"errors"
	"fmt"
	"strings"

	"github.com/highread-go/memcache/internal/sidecar/wire"
)

// Logins are the users who may connect. They are kept as hashes, so that comparing takes the same time for any.
type Logins [][sha256.Size]byte

// ParseLogins reads lines of "user:password", as in memcached's -Y file. Its errors quote nothing.
func ParseLogins(text string) (logins Logins, err error) {
	for i, line := range strings.Split(text, "\n") {
		if line = strings.TrimSpace(line); line == "" {
			continue
		}
		user, password, _ := strings.Cut(line, ":")
		if user == "" || password == "" || strings.Contains(user, " ") {
			return nil, fmt.Errorf("line %d is not user:password, with no space in the user", i+1)
		}
		logins = append(logins, sha256.Sum256([]byte(user+" "+password)))
	}
	if len(logins) == 0 {
		return nil, errors.New("it has no line of user:password")
	}
	return logins, nil
}

// Allow reports whether a user has this password.
func (l Logins) Allow(user, password string) bool {
	given, matches := sha256.Sum256([]byte(user+" "+password)), 0
	for _, login := range l {
		matches |= subtle.ConstantTimeCompare(login[:], given[:])
	}
	return matches == 1
}

// logIn takes SASL's PLAIN, or a set whose value is "user password". Any other request ends the connection.
func (c *conn) logIn(r *wire.Request) error {
	switch {
	case len(c.Logins) == 0:
		return wire.ErrUnknown
	case r.Op == wire.Mechanisms:
		return nil
	case r.Op != wire.Login && r.Op != wire.Set:
		r.Fatal = true
		return wire.ErrUnauthenticated
	}
	r.Op = wire.Login
	if user, password, _ := strings.Cut(string(r.Value), " "); r.Refusal != nil || !c.Logins.Allow(user, password) {
		r.Fatal = true
		return wire.ErrBadLogin
	}
	c.loggedIn = true
	c.clearDeadline()
	return nil
}
