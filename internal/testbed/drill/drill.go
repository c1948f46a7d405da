//go:build go1.25

// Package drill runs a test on real memcached where that is installed, and
// elsewhere in memory and in virtual time.
package drill

import (
	"testing"
	"testing/synctest"

	"github.com/highread-go/memcache/highread/highreadtest"
	"github.com/highread-go/memcache/internal/testbed/memproc"
)

// Servers is the option that picks a drill's servers. Outside [Run], those in
// memory keep real time.
func Servers() highreadtest.Option {
	if onMemcached() {
		return highreadtest.Real()
	}
	return highreadtest.InMemory()
}

// Run runs test, in virtual time if its servers are in memory. So test may call
// neither t.Run nor t.Parallel, and must not loop without waiting for something.
func Run(t *testing.T, test func(*testing.T)) {
	t.Helper()
	if onMemcached() {
		test(t)
	} else {
		synctest.Test(t, test)
	}
}

func onMemcached() bool { return memproc.Installed() || memproc.Required() }
