//go:build go1.25

package integration_test

import (
	"testing"
	"time"

	"github.com/highread-go/memcache/highread"
	"github.com/highread-go/memcache/highread/highreadtest"
)

// Twenty clients restart one by one, under traffic, with a new list. No read may be behind at all.
func TestANewListIsAnOrdinaryDeploy(t *testing.T) {
	t.Parallel()
	changes := map[string]change{"replace a server": replaceOne}
	if *full {
		changes["add a server"], changes["remove a server"], changes["reweight a server"] = addOne, removeOne, reweightOne
	}
	for name, change := range changes {
		drillCase(t, name, virtualUnlessFull, func(t *testing.T, f *fleet) {
			tr, spare := startTraffic(t, f, 20, 200*time.Millisecond), f.AddServer().Addr()
			newList := func(c *highread.Config) { change(c, spare) }
			tr.step("before", func() {})
			tr.step("deploy", func() {
				for i := range tr.clients {
					next := f.NewClient(newList)
					// It writes at once, before the others can have heard of its list.
					for key := range hotKeys / 2 {
						tr.write(next, key)
					}
					tr.restart(i, next)
					tr.serve(30)
				}
			})
			tr.step("after", func() {
				watcher := f.NewClient(newList, func(c *highread.Config) { c.ReadOnly = true })
				eventually(t, "only the new list is left", func() bool { return settled(watcher) && !seesOtherLists(watcher) })
			})
			tr.readColdKeys()
		}, namespaced, highreadtest.Servers(3, 3))
	}
}
