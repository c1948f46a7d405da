package pipe

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/cespare/xxhash/v2"

	"github.com/highread-go/memcache/internal/clock"
	"github.com/highread-go/memcache/internal/meta"
)

// maxItem is the largest item that any memcached can be set to hold.
const maxItem = 1 << 30

var oldestVersion = []int{1, 6, 13}

// Info is what a server said of itself when it was greeted.
type Info struct {
	// At is when it said so.
	At time.Duration
	// Boot identifies this run of the server, the same for every client. It is never zero.
	Boot uint64
	// MaxItem is the limit on an item, overhead included, or zero if unknown.
	MaxItem int
	// Empty is set if it held no items.
	Empty bool
	// Persistent is set if it keeps its items across a restart.
	Persistent bool
	// NoDump is set if it will not list its keys.
	NoDump bool
}

// greet makes sure that the server is a memcached that we can work with.
func (w *Wire) greet(ctx context.Context, o *Options, progress func()) error {
	version, err := w.hello(ctx, o)
	if err != nil {
		return err
	}
	progress()
	if err := checkVersion(version); err != nil {
		return err
	}
	// A proxy may refuse either of these, and is then taken on trust.
	var stats, settings meta.Reply
	at := clock.Now()
	if err := w.ask(ctx, "stats\r\nstats settings", &stats, &settings); err != nil {
		return fmt.Errorf("reading the server's settings: %w", err)
	}
	if settings.Stats["cas_enabled"] == "no" {
		return errors.New("the server has CAS disabled (-C), and copies cannot be kept in agreement without it")
	}
	number := func(r *meta.Reply, name string) int64 {
		n, _ := strconv.ParseInt(r.Stats[name], 10, 64) // zero stands for unknown
		return n
	}
	file := settings.Stats["memory_file"]
	w.Info = &Info{
		At:         at,
		Boot:       xxhash.Sum64(fmt.Append(nil, number(&stats, "pid"), number(&stats, "time")-number(&stats, "uptime"))) | 1,
		MaxItem:    int(min(max(number(&settings, "item_size_max"), 0), maxItem)),
		Empty:      stats.Stats["curr_items"] == "0",
		Persistent: file != "" && file != "(null)" || settings.Stats == nil,
		NoDump:     settings.Stats["dump_enabled"] == "no",
	}
	if w.decoder.MaxValue = w.Info.MaxItem; w.Info.MaxItem == 0 {
		w.decoder.MaxValue = 64 << 20
	}
	return nil
}

// hello returns the answer to "version", logging in if the server asks. It does
// not log in unasked, because another server would store the password as an item.
func (w *Wire) hello(ctx context.Context, o *Options) (string, error) {
	var reply meta.Reply
	switch err := w.ask(ctx, "version", &reply); {
	case ctx.Err() != nil:
		return "", ctx.Err()
	case errors.Is(err, meta.ErrProtocol) && !strings.HasPrefix(reply.Line, "\x15\x03"):
		return "", fmt.Errorf("the server is not memcached: it answered %.40q", reply.Line)
	case errors.Is(err, ErrTimeout):
		return "", fmt.Errorf("%w to the greeting: the server is stalled, or is not memcached", err)
	case err != nil && o.TLS == nil:
		return "", fmt.Errorf("the server hung up at the greeting (%s): it may want TLS, or not be memcached", err.Error())
	case err != nil:
		return "", fmt.Errorf("the server hung up at the greeting over TLS (%s): it may want a client certificate", err.Error())
	case !strings.Contains(reply.Line, "unauthenticated"):
		return reply.Line, nil
	case o.Username == "":
		return "", errors.New("the server wants authentication: set a username and password")
	}
	// Nothing that the server says to the password is quoted, in case it echoes.
	secret := o.Username + " " + o.Password
	err := w.ask(ctx, fmt.Sprintf("set auth 0 0 %d\r\n%s", len(secret), secret), &reply)
	if err == nil && reply.Line != "STORED" {
		return "", errors.New("authentication failed: the server refused the username and password")
	}
	if err == nil {
		err = w.ask(ctx, "version", &reply)
	}
	if err != nil {
		return "", fmt.Errorf("authentication failed: %w", err)
	}
	if !strings.HasPrefix(reply.Line, "VERSION ") {
		return "", errors.New("authentication failed: the server took the password, but still refuses commands")
	}
	return reply.Line, nil
}

func (w *Wire) ask(ctx context.Context, commands string, replies ...*meta.Reply) error {
	return w.talk(ctx, commands+"\r\n", func(*time.Timer) error {
		for _, reply := range replies {
			reply.Reset()
			if err := w.decoder.Decode(&meta.Expect{Op: meta.Text}, reply); err != nil {
				return err
			}
		}
		return nil
	})
}

func checkVersion(line string) error {
	text, ok := strings.CutPrefix(line, "VERSION ")
	if strings.Contains(line, "Too many open connections") {
		return errors.New("the server has too many open connections")
	} else if !ok {
		return fmt.Errorf("the server is not memcached: it answered %.40q", line)
	}
	version := make([]int, 3)
	// A version in another form belongs to a proxy or a fork, which gets its chance.
	if n, _ := fmt.Sscanf(text, "%d.%d.%d", &version[0], &version[1], &version[2]); n >= 2 && slices.Compare(version, oldestVersion) < 0 {
		return fmt.Errorf("memcached version %.20q is too old: 1.6.13 or later is needed", text)
	}
	return nil
}
