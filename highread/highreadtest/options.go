package highreadtest

import (
	"fmt"

	"github.com/highread-go/memcache/highread"
	"github.com/highread-go/memcache/internal/testbed/memproc"
)

// An Option changes the fleet that [New] or [Start] makes.
type Option func(*options)

type options struct {
	alpha, beta int
	kind        kind
	tls         bool
	args        []string
	configure   []func(*highread.Config)
}

// kind says which servers were asked for.
type kind int

const (
	inProcess kind = iota
	inMemory
	realOnly
	realIfInstalled
)

// Servers sets the number of servers in each cluster. The default is 2 and 2.
// Either may be zero.
func Servers(alpha, beta int) Option {
	return func(o *options) { o.alpha, o.beta = alpha, beta }
}

// Real runs the memcached found in PATH in place of in-process servers. If
// there is none, [Start] fails and [New] skips the test. With
// HIGHREAD_REQUIRE_MEMCACHED=1 in the environment, New fails the test instead.
//
// On Linux the processes die with this one, even if it crashes. Elsewhere only
// [Fleet.Close] ends them.
func Real() Option {
	return func(o *options) { o.kind = realOnly }
}

// RealIfInstalled is like [Real], but falls back to in-process servers if
// memcached is missing, unless HIGHREAD_REQUIRE_MEMCACHED=1 is in the
// environment. [Fleet.Real] tells which was used.
func RealIfInstalled() Option {
	return func(o *options) { o.kind = realIfInstalled }
}

// InMemory runs in-process servers on a network in memory, with no sockets. Such
// a fleet also works inside [testing/synctest.Test], if it is made there. Timeouts,
// backoff and TTLs then pass in virtual time, so time.Sleep(time.Hour) expires
// an item at once.
//
// Only the Dial in [Fleet.Config] reaches the servers, so a Dial of your own must
// call that one. Of InMemory, [Real] and [RealIfInstalled], the last given applies.
func InMemory() Option {
	return func(o *options) { o.kind = inMemory }
}

// TLS makes every server speak only TLS, with a certificate made for the fleet.
// [Fleet.Config] trusts it. Real servers need a memcached built with TLS.
func TLS() Option {
	return func(o *options) { o.tls = true }
}

// Args adds memcached arguments for every server. They follow the default,
// "-t 1 -m 64", and so override it.
//
// In-process servers know -A, -C, -f, -F, -I, -m, -M, -n, -X and -Y. They ignore
// -t, only report -e, and fail to start on anything else.
//
// Real ones take any but -d, -l, -p, -s and -U, as long as they still answer
// the text protocol; for -Z use [TLS]. Under root they run as nobody, who must
// be able to read any file named here.
func Args(args ...string) Option {
	return func(o *options) { o.args = append(o.args, args...) }
}

// Configure edits the configuration of every client of the fleet, after the
// addresses have been filled in. Several apply in order. The function is called
// anew for each configuration, perhaps from several goroutines at once.
func Configure(edit func(*highread.Config)) Option {
	return func(o *options) { o.configure = append(o.configure, edit) }
}

// useReal settles which kind of server to run.
func (o *options) useReal() (bool, error) {
	switch {
	case o.kind == inProcess, o.kind == inMemory:
		return false, nil
	case memproc.Installed():
		return true, nil
	case memproc.Required():
		return false, fmt.Errorf("%w, and %s=1 requires it", memproc.ErrNotInstalled, memproc.RequireEnv)
	case o.kind == realOnly:
		return false, memproc.ErrNotInstalled
	default:
		return false, nil
	}
}
