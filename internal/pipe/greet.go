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

var (
	oldestVersion   = []int{1, 6, 13}
	leakyFlushSince = []int{1, 6, 25}
)

// uptimeLead is how far memcached's uptime can be ahead: it starts from two.
const uptimeLead = 3 * time.Second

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
	w.maxIdle = time.Duration(min(number(&settings, "idle_timeout"), 1<<30)) * time.Second * 3 / 4
	w.walk = walkTime(number(&stats, "hash_power_level"), number(&settings, "lru_crawler_sleep"))
	file := settings.Stats["memory_file"]
	info := &Info{At: at, Boot: bootOf(&stats), Remote: w.remote(), NoSocket: w.socket == nil}
	if info.Proxy = settings.Stats["proxy_enabled"] == "yes" || hasPrefixedName(stats.Stats, "proxy_"); info.Proxy {
		stats.Stats, settings.Stats = nil, nil
	}
	info.MaxItem = int(min(max(number(&settings, "item_size_max"), 0), maxItem))
	info.Time, info.Flushes = min(max(number(&stats, "time"), 0), 1<<40), number(&stats, "cmd_flush")
	info.Memory = max(number(&stats, "limit_maxbytes"), 0)
	info.Empty = stats.Stats["curr_items"] == "0"
	info.Persistent = file != "" && file != "(null)" || settings.Stats == nil
	info.NoDump = settings.Stats["dump_enabled"] == "no"
	info.NoFlush = settings.Stats["flush_enabled"] == "no"
	info.NoEvict = settings.Stats["evictions"] == "off"
	info.LeakyFlush = slices.Compare(parseVersion(version), leakyFlushSince) >= 0
	if uptime := number(&stats, "uptime"); !info.Persistent && uptime >= 0 && uptime < 1<<30 {
		info.StartedBy = clock.Now() - time.Duration(uptime)*time.Second + uptimeLead
	}
	w.Info = info
	if w.decoder.MaxValue = w.Info.MaxItem; w.Info.MaxItem == 0 {
		w.decoder.MaxValue = 64 << 20
	}
	return nil
}

// walkTime is several times what the crawler needs for 2^power empty buckets.
// Up to 1.6.18 it sleeps for some microseconds after each thousand.
func walkTime(power, sleep int64) time.Duration {
	perThousand := time.Millisecond + 2*time.Duration(min(max(sleep, 0), 1e6))*time.Microsecond
	return perThousand * (1 << min(max(power, 0), 32) / 1000)
}

// number returns a statistic, or zero if it is unknown.
func number(r *meta.Reply, name string) int64 {
	n, _ := strconv.ParseInt(r.Stats[name], 10, 64)
	return n
}

func bootOf(stats *meta.Reply) uint64 {
	return xxhash.Sum64(fmt.Append(nil, number(stats, "pid"), number(stats, "time")-number(stats, "uptime"))) | 1
}

func (w *Wire) remote() string {
	if remote := w.raw.RemoteAddr(); remote != nil {
		return remote.String()
	}
	return ""
}

func hasPrefixedName(stats map[string]string, prefix string) bool {
	for name := range stats {
		if strings.HasPrefix(name, prefix) {
			return true
		}
	}
	return false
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
		return "", fmt.Errorf("the server hung up at the greeting (%s): it may want TLS, be stopping, or not be memcached", err.Error())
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
	// A version in another form belongs to a proxy or a fork, which gets its chance.
	if version := parseVersion(line); version != nil && slices.Compare(version, oldestVersion) < 0 {
		return fmt.Errorf("memcached version %.20q is too old: 1.6.13 or later is needed", text)
	}
	return nil
}

// parseVersion returns the three numbers in the answer to "version", or nil.
func parseVersion(line string) []int {
	version := make([]int, 3)
	if n, _ := fmt.Sscanf(line, "VERSION %d.%d.%d", &version[0], &version[1], &version[2]); n < 2 {
		return nil
	}
	return version
}
