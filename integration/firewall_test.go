//go:build go1.25

package integration_test

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/highread-go/memcache/highread"
	"github.com/highread-go/memcache/internal/testbed/faultnet"
)

func behindFirewall(t *testing.T, f *fleet, log *logbook) (c *client, firewall *faultnet.Network) {
	c = f.NewClient(log.install, func(c *highread.Config) {
		firewall = faultnet.New(dialOf(c))
		c.Dial = firewall.Dial
	})
	t.Cleanup(firewall.Close)
	return c, firewall
}

func TestAForgottenConnectionIsRedialled(t *testing.T) {
	t.Parallel()
	large := make([]byte, 200_000)
	calls := map[string]func(*client) error{
		"Delete":    func(c *client) error { _, err := c.Delete(ctx, "k"); return err },
		"Get":       func(c *client) error { _, err := c.Get(ctx, "k"); return err },
		"GetMulti":  func(c *client) error { _, err := c.GetMulti(ctx, []string{"k", "large"}); return err },
		"Increment": func(c *client) error { _, err := c.Increment(ctx, "k", 1); return err },
		"large Set": func(c *client) error { return c.Set(ctx, "large", large, 0) },
	}
	after := func(idle time.Duration, call func(*client) error) script {
		return func(t *testing.T, f *fleet) {
			var log logbook
			c, firewall := behindFirewall(t, f, &log)
			require.NoError(t, c.SetMulti(ctx, map[string][]byte{"k": []byte("1"), "large": large}, 0))
			time.Sleep(idle)
			firewall.Forget()
			began := time.Now()
			require.NoError(t, call(c))
			if idle > 0 {
				assert.Less(t, time.Since(began), 200*time.Millisecond)
			}
			assert.Zero(t, log.count("server down"))
		}
	}
	for name, call := range calls {
		drillCase(t, name+" after a rest", virtual, after(time.Hour, call))
		drillCase(t, name+" at once", virtual, after(0, call))
	}
}

func TestAForgottenConnectionHidesNoHint(t *testing.T) {
	drill(t, virtual, func(t *testing.T, f *fleet) {
		reader, firewall := behindFirewall(t, f, new(logbook))
		require.NoError(t, reader.Set(ctx, "k", []byte("old"), 0))
		time.Sleep(time.Hour)
		firewall.Forget()
		writer := f.NewClient()
		writer.Cut(f.Alpha()...)
		require.NoError(t, writer.Set(ctx, "k", []byte("new"), 0))
		time.Sleep(time.Second)
		for range 8 {
			assert.Equal(t, "new", get(t, reader, "k"))
		}
	})
}

func TestAFrozenServerIsStillDownAfterOneTimeout(t *testing.T) {
	drill(t, virtual, func(t *testing.T, f *fleet) {
		c := f.NewClient()
		require.NoError(t, c.Set(ctx, "k", []byte("v"), 0))
		time.Sleep(time.Hour)
		f.Alpha()[0].Freeze()
		began := time.Now()
		require.NoError(t, c.Set(ctx, "k", []byte("w"), 0))
		time.Sleep(550*time.Millisecond - time.Since(began))
		assert.False(t, c.Health()[0].Up)
	})
}
