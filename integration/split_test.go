//go:build go1.25

package integration_test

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

// flood returns more keys than a journal can list, and with -full more than a client can remember.
func flood(prefix string) []string {
	if *full {
		return named(prefix, 60_000)
	}
	return overflowing(prefix)
}

// requireSurvival is for after a recovery. Over 99% of the untouched keys must hit.
func requireSurvival(t *testing.T, f *fleet, untouched []string) {
	t.Helper()
	kept := count(t, f.NewClient(), untouched, "kept")
	t.Logf("%d of %d untouched keys survive", kept, len(untouched))
	require.Greater(t, kept*100, len(untouched)*99)
}

func TestAZoneSplitKeepsUntouchedKeys(t *testing.T) {
	t.Parallel()
	for name, exit := range map[string]bool{"the writers stay": false, "the writers exit before it heals": true} {
		drillCase(t, name, virtualUnlessFull, func(t *testing.T, f *fleet) {
			untouched, east, west := named("kept", sized(5000, 300)), flood("east"), flood("west")
			replaced := slices.Concat(east[:50], east[len(east)-50:], west[:50], west[len(west)-50:])
			store(t, f, untouched, "kept")
			store(t, f, replaced, "old")
			writers := []*client{f.NewClient(), f.NewClient()}
			writers[0].Cut(f.Beta()...)
			writers[1].Cut(f.Alpha()...)
			var sides sync.WaitGroup
			sides.Go(func() { assert.NoError(t, trySetAll(writers[0], east, "new")) })
			setAll(t, writers[1], west, "new")
			sides.Wait()
			for _, c := range writers {
				if exit {
					require.NoError(t, c.Close())
				}
				c.Heal()
			}
			neverOld(t, replaced, f.NewClient())
			if !exit {
				neverOld(t, replaced, writers...)
			}
			requireSurvival(t, f, untouched)
		}, namespaced)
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
		drillCase(t, c.name, virtualUnlessFull, func(t *testing.T, f *fleet) {
			untouched, first, second := named("kept", sized(5000, 300)), flood("first"), flood("second")
			replaced := slices.Concat(first[len(first)-100:], second[len(second)-100:])
			store(t, f, untouched, "kept")
			store(t, f, replaced, "old")
			job := f.NewClient()
			readers := []*client{job, f.NewClient()}
			if c.bystander {
				readers = append(readers, bystander(t, f))
			}
			writeWithout := func(lost []*server, keys []string) {
				over := time.After(c.outage)
				job.Cut(lost...)
				setAll(t, job, keys, "new")
				stop := repeat(t, 200*time.Millisecond, func() { use(job) })
				<-over
				stop()
				job.Heal()
				eventually(t, "the job has every server up", func() bool {
					return !slices.ContainsFunc(job.Health(), func(h highread.ServerHealth) bool { return !h.Up })
				})
				time.Sleep(c.between)
			}
			writeWithout(f.Alpha(), first)
			writeWithout(f.Beta(), second)
			neverOld(t, replaced, readers...)
			requireSurvival(t, f, untouched)
		}, namespaced)
	}
}

func TestCountersDoNotRestartWhenAClientLosesEachClusterInTurn(t *testing.T) {
	t.Parallel()
	for _, c := range []struct {
		name    string
		venue   venue
		lose    func(*client, ...*server)
		between time.Duration
	}{
		{"cut", virtualUnlessCI, (*client).Cut, 0},
		{"cut, half a second apart", virtualUnlessFull, (*client).Cut, 500 * time.Millisecond},
		{"cut, a tenth of a second apart", virtualUnlessFull, (*client).Cut, 100 * time.Millisecond},
		{"cut, over a second apart", virtualUnlessFull, (*client).Cut, 1200 * time.Millisecond},
		{"black hole", virtualUnlessFull, (*client).BlackHole, 100 * time.Millisecond},
	} {
		drillCase(t, c.name, c.venue, func(t *testing.T, f *fleet) {
			const start = 1_000_000
			counters, clients := named("counter", sized(16, 4)), []*client{f.NewClient(), f.NewClient()}
			store(t, f, counters, "1000000")
			var stops []func()
			for _, c := range clients {
				stops = append(stops, repeat(t, 30*time.Millisecond, func() {
					for _, key := range counters {
						n, err := c.Increment(ctx, key, 1, highread.Initial(0, 0))
						if err == nil && n == 0 {
							t.Errorf("%s started again", key)
						} else if !errors.Is(err, highread.ErrUnavailable) && !errors.Is(err, highread.ErrUnknownOutcome) {
							assert.NoError(t, err)
						}
					}
				}))
			}
			time.Sleep(100 * time.Millisecond)
			for _, lost := range [][]*server{f.Alpha(), f.Beta()} {
				c.lose(clients[0], lost...)
				time.Sleep(300 * time.Millisecond)
				clients[0].Heal()
				time.Sleep(c.between)
			}
			awaitSettled(t, clients...)
			for _, stop := range stops {
				stop()
			}
			for _, key := range counters {
				n, err := clients[0].Increment(ctx, key, 1)
				require.NoError(t, err, key)
				require.Greater(t, n, uint64(start+1), key)
			}
		}, namespaced)
	}
}
