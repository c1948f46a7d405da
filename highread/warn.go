package highread

import (
	"cmp"
	"fmt"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/cespare/xxhash/v2"

	"github.com/highread-go/memcache/internal/clock"
	"github.com/highread-go/memcache/internal/mistake"
)

// maxRepeats is how many sets of attributes one warning is logged with. The
// limit is for each message, so that a noisy one cannot crowd out another.
const maxRepeats = 64

// A topic is a warning that is logged once, whatever its attributes. Finding
// that it has been takes no lock, so it suits a mistake that every call repeats.
type topic uint32

const (
	noServers topic = 1 << iota
	emptyAlpha
	emptyBeta
	unitlessTTL
	unitlessInitial
	unitlessRefreshEarly
	unitlessCacheMisses
	unitlessStagger
)

// warnings are what a client has logged even without a Logger.
type warnings struct {
	logger *slog.Logger // nil for slog.Default, which may yet be replaced
	topics atomic.Uint32
	// outageDue is the instant from which an outage is logged again.
	outageDue atomic.Int64

	mu   sync.Mutex
	seen map[string]map[uint64]bool // by message, then by a hash of the attributes
}

// firstOn records a topic, and reports whether it is new.
func (w *warnings) firstOn(t topic) bool {
	return w.topics.Load()&uint32(t) == 0 && w.topics.Or(uint32(t))&uint32(t) == 0
}

// first records a warning, and reports whether it is new.
func (w *warnings) first(message string, args []any) bool {
	attributes := xxhash.Sum64String(fmt.Sprintln(args...))
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.seen[message][attributes] || len(w.seen[message]) == maxRepeats {
		return false
	}
	if w.seen == nil {
		w.seen = map[string]map[uint64]bool{}
	}
	if w.seen[message] == nil {
		w.seen[message] = map[uint64]bool{}
	}
	w.seen[message][attributes] = true
	return true
}

// warnOnce logs a mistake of configuration, even if the client has no Logger,
// unless it has logged the same one before. The message must be a constant. It
// runs users' code, so no lock may be held.
func (c *Client) warnOnce(message string, args ...any) {
	if !c.warnings.first(message, args) {
		return
	}
	c.loudLog().WarnContext(mistake.WarningContext(), message, args...)
}

// logOutage logs, once a minute, that calls are hiding an outage from their callers.
// Otherwise its first sign would be the load on the database.
func (c *Client) logOutage(op string, err error) {
	now, due := int64(clock.Now()), c.warnings.outageDue.Load()
	if now >= due && c.warnings.outageDue.CompareAndSwap(due, now+int64(time.Minute)) {
		c.loudLog().Error("the cache is unavailable, and calls are going on without it", "call", op, "error", err)
	}
}

// loudLog is for what must be seen even if the client has no Logger.
func (c *Client) loudLog() *slog.Logger {
	return c.named(cmp.Or(c.warnings.logger, slog.Default()))
}
