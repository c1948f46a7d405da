//go:build go1.25

package pipe

import (
	"net"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/highread-go/memcache/internal/clock"
)

func TestAPauseOfThisProcessIsNotHeldAgainstTheServer(t *testing.T) {
	const before, pause = 10 * time.Millisecond, 10 * time.Second
	for name, resume := range map[string]func(*conn){
		"while the watchdog is set": func(c *conn) { c.watchdog.timer.Reset(0) },
		"before it is set": func(c *conn) {
			c.watchdog.armed = false
			c.watch()
		},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				o := scriptInMemory(t, "", func(net.Conn, string) {})
				l, g := watch(t, o), groups.Group()
				require.NoError(t, l.do(get("absent")).Err)
				call := l.Send(g, get("unanswered"))
				time.Sleep(before)
				synctest.Wait()

				c := l.current.Load()
				c.mu.Lock()
				c.watchdog.timer.Stop()
				c.mu.Unlock()
				time.Sleep(pause)
				assert.Less(t, l.Silence(clock.Now()), 2*before, "before the watchdog has run")
				c.mu.Lock()
				resume(c)
				c.mu.Unlock()
				synctest.Wait()
				assert.Less(t, l.Silence(clock.Now()), 4*before, "after it has")

				resumed := time.Now()
				g.Wait()
				assert.ErrorIs(t, call.Err, ErrTimeout)
				assert.InDelta(t, o.Timeout, time.Since(resumed), float64(4*before))
			})
		})
	}
}
