package integration_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/highread-go/memcache/backoff"
	"github.com/highread-go/memcache/highread"
	"github.com/highread-go/memcache/highread/highreadtest"
	"github.com/highread-go/memcache/internal/testbed/drill"
)

func TestPromise1EveryCombinationOfFailedCopies(t *testing.T) {
	t.Parallel()
	for name, fail := range map[string]func(*server){"killed": (*server).Kill, "frozen": (*server).Freeze} {
		for failed := 1; failed < 15; failed++ {
			t.Run(fmt.Sprintf("%s %04b", name, failed), func(t *testing.T) {
				t.Parallel()
				drill.Run(t, func(t *testing.T) {
					f, c := start(t)
					keys := named("key", 6)
					setAll(t, c, keys, "1")
					for i, s := range f.Servers() {
						if failed&(1<<i) != 0 {
							fail(s)
						}
					}
					requireAll(t, c, keys, "1")
					setAll(t, c, keys, "2")
					requireAll(t, c, keys, "2")
					for _, key := range keys {
						n, err := c.Increment(ctx, key, 1)
						require.NoError(t, err)
						require.EqualValues(t, 3, n)
						existed, err := c.Delete(ctx, key)
						require.NoError(t, err)
						require.True(t, existed)
					}
					requireAll(t, c, keys, absent)
				})
			})
		}
	}
}

func TestPromise1ALoneSurvivorServesWhatItTookEvenWhileHinted(t *testing.T) {
	t.Parallel()
	drill.Run(t, func(t *testing.T) {
		f, c := start(t)
		survivor, others := f.Servers()[0], f.Servers()[1:]
		keys := named("key", 10)
		c.Cut(survivor)
		setAll(t, c, keys, "missed")
		c.Heal(survivor)
		eventually(t, "it is up", func() bool { return healthOf(c, survivor).Up })
		c.Cut(others...)
		setAll(t, c, keys, "taken")
		requireAll(t, c, keys, "taken")
		eventually(t, "its hints are delivered", func() bool {
			requireAll(t, c, keys, "taken")
			return healthOf(c, survivor).PendingHints == 0
		})
	})
}

func TestPromise1NoReadWaitsForAFrozenServer(t *testing.T) {
	t.Parallel()
	drill.Run(t, func(t *testing.T) {
		f, c := start(t, highreadtest.Configure(func(c *highread.Config) { c.Timeout = time.Hour }))
		keys := named("key", 50)
		setAll(t, c, keys, "value")
		frozen := f.Servers()[2]
		frozen.Freeze()
		requireAll(t, c, keys, "value")
		requireAll(t, c, named("never", 50), absent)
		health := healthOf(c, frozen)
		assert.True(t, health.Up, "the timeout has not passed, so only hedging and steering can have saved the reads")
	})
}

func TestPromise1AFlappingServerCausesNoError(t *testing.T) {
	t.Parallel()
	drill.Run(t, func(t *testing.T) {
		f, c := start(t)
		keys := named("key", 8)
		setAll(t, c, keys, "start")
		var calls atomic.Int64
		stop := load(t, len(keys), func(worker, round int) {
			value := fmt.Sprint(round)
			assert.NoError(t, c.Set(ctx, keys[worker], []byte(value), 0))
			got, err := c.Get(ctx, keys[worker])
			assert.NoError(t, err)
			assert.Equal(t, value, string(got))
			calls.Add(1)
		})
		flapping := f.Servers()[1]
		for range 6 {
			flapping.Kill()
			eventually(t, "it is down", func() bool { return !healthOf(c, flapping).Up })
			flapping.Restart()
			eventually(t, "it is up", func() bool { return healthOf(c, flapping).Up })
		}
		stop()
		assert.Positive(t, calls.Load())
	})
}

// failingConn greets and answers polls, but breaks when it is sent a user's key.
type failingConn struct{ net.Conn }

func (c failingConn) Write(b []byte) (int, error) {
	if bytes.Contains(b, []byte("ms key!")) {
		return 0, errors.New("reset under traffic")
	}
	return c.Conn.Write(b)
}

func TestPromise7BackoffGrowsForAServerThatOnlyPassesProbes(t *testing.T) {
	t.Parallel()
	drill.Run(t, func(t *testing.T) {
		f, _ := start(t, patient)
		sick := f.Servers()[0]
		c := f.NewClient(func(config *highread.Config) {
			config.Backoff = backoff.Policy{Initial: 10 * time.Millisecond}
			config.Dial = dialWrapping(sick, func(conn net.Conn) net.Conn { return failingConn{conn} })
		})
		eventually(t, "the backoff has doubled five times", func() bool {
			require.NoError(t, c.Set(ctx, "key!", []byte("value"), 0))
			return healthOf(c, sick).Backoff > 250*time.Millisecond
		})
	})
}

func TestPromise7ATotalOutageFailsFastWithFewDials(t *testing.T) {
	drill.Run(t, func(t *testing.T) {
		f, c := start(t, highreadtest.Configure(func(c *highread.Config) { c.Backoff = backoff.Policy{} }))
		setAll(t, c, []string{"key"}, "value")
		for _, s := range f.Servers() {
			s.Kill()
		}
		if !f.Real() {
			c.Delay(100 * time.Microsecond) // callers can share a dial only if it takes some time
		}
		before, began := c.Dials(), time.Now()
		var calls atomic.Int64
		together(32, func(worker int) {
			for time.Since(began) < 3*time.Second {
				_, err := c.Get(ctx, "key")
				if worker%4 == 0 {
					err = c.Set(ctx, "key", nil, 0)
				}
				if calls.Add(1); !assert.ErrorIs(t, err, highread.ErrUnavailable) {
					return
				}
				if !f.Real() {
					time.Sleep(20 * time.Millisecond) // these calls wait for nothing, so virtual time would stand still
				}
			}
		})
		dials, seconds := c.Dials()-before, time.Since(began).Seconds()
		t.Logf("%d dials for %d calls in %.1f s", dials, calls.Load(), seconds)
		assert.Less(t, float64(dials), 80*seconds/3)

		for _, s := range f.Servers() {
			s.Restart()
		}
		eventually(t, "writes work again", func() bool { return c.Set(ctx, "key", []byte("again"), 0) == nil })
		requireUntilSettled(t, c, []string{"key"}, "again")
	})
}

func TestPromise7ACancellationStormHarmsNothing(t *testing.T) {
	drill.Run(t, func(t *testing.T) {
		f, c := start(t, patient)
		c.Delay(time.Millisecond)
		keys := named("key", 32)
		for _, key := range keys {
			setAll(t, c, []string{key}, key)
		}
		dials := c.Dials()
		var cancelled atomic.Int64
		together(len(keys), func(worker int) {
			key := keys[worker]
			for range 200 {
				short, cancel := context.WithTimeout(ctx, rand.N(3*time.Millisecond))
				value := []byte(key)
				err := c.Set(short, key, value, 0)
				clear(value) // the client must be working on its own copy
				got, getErr := c.Get(short, key)
				found, multiErr := c.GetMulti(short, keys)
				cancel()
				for _, err := range []error{err, getErr, multiErr} {
					if err != nil && assert.ErrorIs(t, err, context.DeadlineExceeded) {
						cancelled.Add(1)
					}
				}
				if getErr == nil {
					assert.Equal(t, key, string(got))
				}
				for key, value := range found {
					assert.Equal(t, key, string(value))
				}
			}
		})
		assert.Positive(t, cancelled.Load())
		assert.Equal(t, dials, c.Dials())
		for _, s := range f.Servers() {
			assert.Zero(t, healthOf(c, s).Errors)
		}
		for _, key := range keys {
			requireAll(t, c, []string{key}, key)
		}
	})
}

func TestPromise7CloseUnderLoadReleasesEveryone(t *testing.T) {
	drill.Run(t, func(t *testing.T) {
		f, c := start(t, highreadtest.Configure(func(c *highread.Config) { c.Timeout = time.Hour }))
		keys := named("key", 64)
		setAll(t, c, keys, "1")
		var started, closed atomic.Int64
		done := make(chan struct{})
		go func() {
			defer close(done)
			together(len(keys), func(worker int) {
				calls := []func() error{
					func() error { _, err := c.Get(ctx, keys[worker]); return err },
					func() error { _, err := c.GetMulti(ctx, keys); return err },
					func() error { return c.Set(ctx, keys[worker], []byte("1"), 0) },
					func() error { _, err := c.Increment(ctx, keys[worker], 1); return err },
				}
				for started.Add(1); !errors.Is(calls[worker%len(calls)](), highread.ErrClosed); {
					continue
				}
				closed.Add(1)
			})
		}()
		eventually(t, "the load is running", func() bool { return started.Load() == int64(len(keys)) })
		f.Servers()[0].Freeze() // writers now wait for it, for up to an hour
		together(3, func(int) { assert.NoError(t, c.Client.Close()) })
		<-done
		assert.EqualValues(t, len(keys), closed.Load())
		for _, s := range f.Servers()[1:] {
			eventually(t, "only the harness is connected", func() bool { return s.Stat("curr_connections") <= 2 })
		}
	})
}

func TestPromise7OneClientsBadNetworkCostsOthersOnlyItsKeys(t *testing.T) {
	t.Parallel()
	drill.Run(t, func(t *testing.T) {
		f, unlucky := start(t)
		other, far := f.NewClient(), f.Servers()[3]
		quiet := named("quiet", 100)
		setAll(t, other, quiet, "value")
		unlucky.Cut(far)
		setAll(t, unlucky, named("busy", 100), "value")
		eventually(t, "the other client knows", func() bool { return get(t, other, quiet[0]) != "" && healthOf(other, far).PendingHints > 0 })

		before := far.Stat("get_hits")
		requireAll(t, other, quiet, "value")
		assert.Greater(t, far.Stat("get_hits")-before, uint64(len(quiet)/2))
		assert.True(t, healthOf(other, far).Up)
		assert.Zero(t, far.Stat("cmd_flush"))
	})
}

func requests(servers ...*server) (n uint64) {
	for _, s := range servers {
		n += s.Stat("cmd_get") + s.Stat("cmd_set") + s.Stat("delete_hits") + s.Stat("delete_misses")
	}
	return n
}

func TestCostIsOneRequestPerHitAndFewInTheBackground(t *testing.T) {
	drill.Run(t, func(t *testing.T) {
		f, c := start(t, patient)
		setAll(t, c, []string{"key"}, "value")
		before, began, gets := requests(f.Servers()...), time.Now(), uint64(0)
		for ; time.Since(began) < 4*time.Second; gets++ {
			get(t, c, "key")
		}
		background := requests(f.Servers()...) - before - gets
		for _, h := range c.Health() {
			background -= h.Hedges // a noisy machine makes some reads slow
		}
		perSecond := float64(background) / time.Since(began).Seconds() / 4
		t.Logf("%d Gets, and %.1f background requests per second per server", gets, perSecond)
		assert.LessOrEqual(t, perSecond, 5.0)

		last, since := uint64(0), time.Now()
		eventually(t, "the idle client has sent nothing for two seconds", func() bool {
			if now := requests(f.Servers()...); now != last {
				last, since = now, time.Now()
			}
			return time.Since(since) > 2*time.Second
		})
	})
}
