//go:build go1.25

package integration_test

import (
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/highread-go/memcache/highread"
	"github.com/highread-go/memcache/highread/highreadtest"
)

func TestPromise6ReadsRefillLostCopiesWithFlagsAndTTL(t *testing.T) {
	t.Parallel()
	const long = 40 * 24 * time.Hour // a TTL that has to become a date again
	for _, by := range []struct {
		name  string
		venue venue
		read  func(*client, []string)
	}{
		{"Get", memcached, func(c *client, keys []string) {
			for _, key := range keys {
				_, _ = c.Get(ctx, key)
			}
		}},
		{"GetMulti", virtual, func(c *client, keys []string) { _, _ = c.GetMulti(ctx, keys) }},
	} {
		drillCase(t, by.name, by.venue, func(t *testing.T, f *fleet) {
			c := f.NewClient()
			keys, ttls := named("key", 12), []time.Duration{0, time.Hour, long}
			for i, key := range keys {
				require.NoError(t, c.Set(ctx, key, []byte("value"), ttls[i%3], highread.WithFlags(77)))
			}
			for _, s := range f.Servers()[1:] {
				s.Restart()
			}
			eventually(t, "every copy is back", func() bool {
				by.read(c, keys)
				return !slices.ContainsFunc(keys, func(key string) bool {
					return slices.ContainsFunc(f.Servers(), func(s *server) bool { return !holds(s, key, "value") })
				})
			})
			for i, key := range keys {
				copies, agree, err := c.Inspect(ctx, key)
				require.NoError(t, err)
				assert.True(t, agree)
				for _, one := range copies {
					assert.EqualValues(t, 77, one.Item.Flags)
					assert.InDelta(t, ttls[i%3].Seconds(), one.Item.TTL.Seconds(), min(ttls[i%3].Seconds(), patience.Seconds()))
				}
			}
		})
	}
}

func TestPromise6RestartingEveryServerInTurnLosesNoKey(t *testing.T) {
	drill(t, virtual, func(t *testing.T, f *fleet) {
		c := f.NewClient()
		keys := named("key", 40)
		setAll(t, c, keys, "value")
		stop := load(t, 2, 5*time.Millisecond, func(worker, round int) {
			value, err := c.Get(ctx, keys[(round+worker*20)%len(keys)])
			assert.NoError(t, err)
			assert.Equal(t, "value", string(value))
		})
		for _, s := range f.Servers() {
			held := func() int { return strings.Count(s.Command("get "+strings.Join(keys, " ")), "\r\nvalue\r\n") }
			before := held()
			s.Restart()
			eventually(t, "reads have refilled it", func() bool { return held() == before })
		}
		stop()
		requireAll(t, f.NewClient(), keys, "value")
	}, highreadtest.Servers(3, 3))
}
