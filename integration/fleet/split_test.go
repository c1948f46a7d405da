//go:build go1.25

package fleet_test

import (
	"errors"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/highread-go/memcache/highread"
)

// requireSurvival is for after a recovery. Over 99% of the untouched keys must hit.
func (r *rig) requireSurvival(untouched []string) {
	r.t.Helper()
	kept := r.count(r.NewClient(), untouched, "kept")
	r.t.Logf("%d of %d untouched keys survive", kept, len(untouched))
	require.Greater(r.t, kept*100, len(untouched)*99)
}

func TestAZoneSplitKeepsUntouchedKeys(t *testing.T) {
	t.Parallel()
	for name, exit := range map[string]bool{"the writers stay": false, "the writers exit before it heals": true} {
		run(t, name, slow, func(r *rig) {
			untouched, east, west := named("kept", sized(5000, 1000)), named("east", flood()), named("west", flood())
			replaced := slices.Concat(east[:50], east[len(east)-50:], west[:50], west[len(west)-50:])
			r.store(untouched, "kept")
			r.store(replaced, "old")
			writers := []*client{r.NewClient(), r.NewClient()}
			writers[0].Cut(r.Beta()...)
			writers[1].Cut(r.Alpha()...)
			var sides sync.WaitGroup
			sides.Go(func() { assert.NoError(r.t, setAll(writers[0], east, "new")) })
			r.set(writers[1], west, "new")
			sides.Wait()
			for _, c := range writers {
				if exit {
					require.NoError(r.t, c.Close())
				}
				c.Heal()
			}
			r.neverOld(replaced, r.NewClient())
			if !exit {
				r.neverOld(replaced, writers...)
			}
			r.requireSurvival(untouched)
		})
	}
}

func TestAJobThatLosesEachClusterInTurnKeepsUntouchedKeys(t *testing.T) {
	t.Parallel()
	for _, c := range []struct {
		name            string
		outage, between time.Duration
		bystander       bool
	}{
		{"a second apart", 3 * time.Second, time.Second, false},
		{"ten seconds apart, with a bystander", 3 * time.Second, 10 * time.Second, true},
	} {
		run(t, c.name, slow, func(r *rig) {
			untouched, first, second := named("kept", sized(5000, 1000)), named("first", flood()), named("second", flood())
			replaced := slices.Concat(first[len(first)-100:], second[len(second)-100:])
			r.store(untouched, "kept")
			r.store(replaced, "old")
			job := r.NewClient()
			readers := []*client{job, r.NewClient()}
			if c.bystander {
				readers = append(readers, r.bystander())
			}
			writeWithout := func(lost []*server, keys []string) {
				over := time.After(c.outage)
				job.Cut(lost...)
				r.set(job, keys, "new")
				stop := r.repeat(200*time.Millisecond, func() { settled(job) })
				<-over
				stop()
				job.Heal()
				r.until("the job has every server up", func() bool {
					return !slices.ContainsFunc(job.Health(), func(h highread.ServerHealth) bool { return !h.Up })
				})
				time.Sleep(c.between)
			}
			writeWithout(r.Alpha(), first)
			writeWithout(r.Beta(), second)
			r.neverOld(replaced, readers...)
			r.requireSurvival(untouched)
		})
	}
}

func TestCountersDoNotRestartWhenAClientLosesEachClusterInTurn(t *testing.T) {
	t.Parallel()
	for _, c := range []struct {
		name    string
		speed   speed
		lose    func(*client, ...*server)
		between time.Duration
	}{
		{"cut", quick, (*client).Cut, 0},
		{"cut, half a second apart", slow, (*client).Cut, 500 * time.Millisecond},
		{"cut, a tenth of a second apart", slow, (*client).Cut, 100 * time.Millisecond},
		{"cut, over a second apart", slow, (*client).Cut, 1200 * time.Millisecond},
		{"black hole", slow, (*client).BlackHole, 100 * time.Millisecond},
	} {
		run(t, c.name, c.speed, func(r *rig) {
			const start = 1_000_000
			counters, clients := named("counter", 16), []*client{r.NewClient(), r.NewClient()}
			r.store(counters, "1000000")
			var stops []func()
			for _, c := range clients {
				stops = append(stops, r.repeat(30*time.Millisecond, func() {
					for _, key := range counters {
						n, err := c.Increment(ctx, key, 1, highread.Initial(0, 0))
						if err == nil && n == 0 {
							r.t.Errorf("%s started again", key)
						} else if !errors.Is(err, highread.ErrUnavailable) && !errors.Is(err, highread.ErrUnknownOutcome) {
							assert.NoError(r.t, err)
						}
					}
				}))
			}
			time.Sleep(100 * time.Millisecond)
			for _, lost := range [][]*server{r.Alpha(), r.Beta()} {
				c.lose(clients[0], lost...)
				time.Sleep(300 * time.Millisecond)
				clients[0].Heal()
				time.Sleep(c.between)
			}
			r.until("every server is up and believed", func() bool { return settled(clients[0]) && settled(clients[1]) })
			for _, stop := range stops {
				stop()
			}
			for _, key := range counters {
				n, err := clients[0].Increment(ctx, key, 1)
				require.NoError(r.t, err, key)
				require.Greater(r.t, n, uint64(start+1), key)
			}
		})
	}
}
