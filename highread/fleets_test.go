//go:build go1.25

package highread_test

import (
	"strconv"
	"testing"
	"testing/synctest"
	"time"

	"github.com/highread-go/memcache/highread"
	"github.com/highread-go/memcache/highread/highreadtest"
)

const (
	// patience only has to turn a hang into a failure.
	patience = 30 * time.Second
	// socketPatience does so in real time, for long work on a busy machine.
	socketPatience = 5 * time.Minute
	// tick is how often a condition is looked at.
	tick = 10 * time.Millisecond
)

// virtually runs test in virtual time, beside other tests.
func virtually(t *testing.T, test func(*testing.T)) {
	t.Helper()
	t.Parallel()
	synctest.Test(t, test)
}

// virtualCase runs a subtest in virtual time.
func virtualCase(t *testing.T, name string, test func(*testing.T)) {
	t.Helper()
	t.Run(name, func(t *testing.T) { virtually(t, test) })
}

// settle lets every call in virtual time get as far as it can without the test.
func settle() {
	time.Sleep(100 * time.Millisecond)
	synctest.Wait()
}

// memoryFleet starts servers for a test in virtual time.
func memoryFleet(t *testing.T, options ...highreadtest.Option) (*highreadtest.Fleet, *highreadtest.Client) {
	t.Helper()
	return highreadtest.New(t, append(options, highreadtest.InMemory())...)
}

// socketFleet is for a test of sockets or of memcached itself, which it starts if it
// can. Its clients do not take a busy machine for a slow server, as a write
// does after a tenth of the timeout.
func socketFleet(t *testing.T, options ...highreadtest.Option) (*highreadtest.Fleet, *highreadtest.Client) {
	t.Helper()
	return highreadtest.New(t, append([]highreadtest.Option{
		highreadtest.RealIfInstalled(),
		highreadtest.Configure(func(c *highread.Config) { c.Timeout = socketPatience }),
	}, options...)...)
}

func withNamespace(namespace string) highreadtest.Option {
	return highreadtest.Configure(func(c *highread.Config) { c.Namespace = namespace })
}

// numbered returns n keys that begin with prefix.
func numbered(prefix string, n int) []string {
	keys := make([]string, n)
	for i := range keys {
		keys[i] = prefix + strconv.Itoa(i)
	}
	return keys
}
