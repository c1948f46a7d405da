//go:build go1.25

package highread_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/highread-go/memcache/highread"
	"github.com/highread-go/memcache/highread/highreadtest"
)

const (
	hotKey     = "hot"
	hotTrip    = 2 * time.Millisecond
	hotCallers = 64
)

// hotRig is a client that is one hotTrip from its servers, in virtual time.
type hotRig struct {
	*highreadtest.Client
	t     *testing.T
	ctx   context.Context
	fleet *highreadtest.Fleet
}

func hotTest(t *testing.T, test func(*hotRig), options ...highreadtest.Option) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) {
		fleet, client := highreadtest.New(t, append(options, highreadtest.InMemory(), highreadtest.Servers(2, 2))...)
		coreSet(t, client.Client, "warm", "up")
		client.Delay(hotTrip, fleet.Servers()...)
		test(&hotRig{client, t, t.Context(), fleet})
	})
}

// queue makes calls wait in order, behind a read of the leader. The function that
// it returns waits for them, and counts the round trips since.
func (r *hotRig) queue(n int, call func(i int)) (wait func() int) {
	began := time.Now()
	var callers sync.WaitGroup
	callers.Go(func() { _, _ = r.GetItem(r.ctx, hotKey, highread.WithToken()) })
	for i := range n {
		synctest.Wait()
		callers.Go(func() { call(i) })
	}
	synctest.Wait()
	return func() int {
		callers.Wait()
		return int(time.Since(began) / hotTrip)
	}
}

func (r *hotRig) set(value string, ttl time.Duration) {
	require.NoError(r.t, r.Set(r.ctx, hotKey, []byte(value), ttl))
}

func (r *hotRig) token() highread.Token {
	it, _ := r.GetItem(r.ctx, hotKey, highread.WithToken())
	return it.Token
}

func TestWaitingWritesShareTurns(t *testing.T) {
	value := []byte("1")
	increment := func(r *hotRig) error { _, err := r.Increment(r.ctx, hotKey, 2); return err }
	decrement := func(r *hotRig) error { _, err := r.Decrement(r.ctx, hotKey, 3); return err }
	remove := func(r *hotRig) error { _, err := r.Delete(r.ctx, hotKey); return err }
	set := func(r *hotRig) error { return r.Set(r.ctx, hotKey, value, 0) }
	add := func(r *hotRig) error { return r.Add(r.ctx, hotKey, value, 0) }
	suffix := func(r *hotRig) error { return r.Append(r.ctx, hotKey, value) }
	prefix := func(r *hotRig) error { return r.Prepend(r.ctx, hotKey, value) }
	touch := func(r *hotRig) error { return r.Touch(r.ctx, hotKey, time.Hour) }
	look := func(r *hotRig) error { _, err := r.GetItem(r.ctx, hotKey, highread.WithToken()); return err }
	type calls = []func(*hotRig) error
	for name, tc := range map[string]struct {
		calls calls
		ttl   time.Duration
		trips int // beside the two of the read in front
	}{
		"increments":           {calls{increment}, time.Hour, 3},
		"decrements":           {calls{decrement}, 0, 5},
		"expiring decrements":  {calls{decrement}, time.Hour, 5},
		"expiring, both":       {calls{increment, decrement}, time.Hour, 5},
		"both":                 {calls{increment, decrement}, 0, 5},
		"adds and increments":  {calls{add, increment}, time.Hour, 4},
		"increments and touch": {calls{increment, touch}, time.Hour, 4},
		"deletes":              {calls{remove}, 0, 3},
		"sets and deletes":     {calls{set, remove}, 0, 3},
		"deletes and sets":     {calls{remove, set}, 0, 5},
		"sets and increments":  {calls{set, increment}, 0, 5},
		"adds":                 {calls{add}, 0, 2},
		"appends":              {calls{suffix}, time.Hour, 4},
		"prepends":             {calls{prefix}, 0, 4},
		"replaces":             {calls{func(r *hotRig) error { return r.Replace(r.ctx, hotKey, value, 0) }}, 0, 3},
		"invalidations":        {calls{func(r *hotRig) error { return r.Invalidate(r.ctx, hotKey) }}, 0, 4},
		"reads of the leader":  {calls{look}, 0, 2},
	} {
		t.Run(name, func(t *testing.T) {
			hotTest(t, func(r *hotRig) {
				r.set("100", tc.ttl)
				trips := r.queue(hotCallers, func(i int) {
					if err := tc.calls[i%len(tc.calls)](r); !errors.Is(err, highread.ErrNotStored) {
						assert.NoError(r.t, err)
					}
				})()
				assert.LessOrEqual(r.t, trips, 2+tc.trips)
			})
		})
	}
}

// hotModel is one key on one memcached.
type hotModel struct {
	value            string
	present, written bool
}

func (m *hotModel) store(value string, present bool) { *m = hotModel{value, present, true} }

// A hotCall is a call, and what the model says of it.
type hotCall struct {
	run  func(*hotRig) string
	want string
}

func hotResult(value any, err error) string {
	if errors.Is(err, highread.ErrNotNumber) {
		err = highread.ErrNotNumber
	}
	return fmt.Sprint(value, err)
}

func (m *hotModel) count(random *rand.Rand) hotCall {
	delta, up := []uint64{0, 1, 7, math.MaxUint64 - 3}[random.IntN(4)], random.IntN(3) > 0
	var options []highread.Option
	if random.IntN(2) == 0 {
		options = append(options, highread.Initial(20, 0))
	}
	call := hotCall{run: func(r *hotRig) string {
		if up {
			return hotResult(r.Increment(r.ctx, hotKey, delta, options...))
		}
		return hotResult(r.Decrement(r.ctx, hotKey, delta, options...))
	}}
	n, err := strconv.ParseUint(m.value, 10, 64)
	switch {
	case !m.present && options == nil:
		n, err = 0, highread.ErrMiss
	case !m.present:
		n, err = 20, nil
	case err != nil:
		n, err = 0, highread.ErrNotNumber
	case up:
		n += delta
	default:
		n -= min(n, delta)
	}
	if call.want = hotResult(n, err); err == nil {
		m.store(fmt.Sprint(n), true)
	}
	return call
}

// conditional draws a call. It appends nothing after a count, which may have left spaces.
func (m *hotModel) conditional(random *rand.Rand, token highread.Token, counts bool) hotCall {
	text := []string{"5", "18446744073709551614", "x"}[random.IntN(3)]
	value, next, present := []byte(text), text, true
	var refusal error
	if !m.present {
		refusal = highread.ErrNotStored
	}
	var run func(*hotRig) error
	switch kind := random.IntN(10); {
	case kind == 0:
		run = func(r *hotRig) error { return r.Add(r.ctx, hotKey, value, 0) }
		if refusal = nil; m.present {
			refusal = highread.ErrNotStored
		}
	case kind == 1:
		run = func(r *hotRig) error { return r.Replace(r.ctx, hotKey, value, 0) }
	case kind <= 3:
		run = func(r *hotRig) error { return r.CompareAndSwap(r.ctx, hotKey, value, 0, token) }
		if kind == 3 {
			run, present = func(r *hotRig) error { return r.CompareAndDelete(r.ctx, hotKey, token) }, false
		}
		if !m.present {
			refusal = highread.ErrMiss
		} else if m.written {
			refusal = highread.ErrConflict
		}
	case counts:
		return m.count(random)
	case kind <= 6:
		run, next = func(r *hotRig) error { return r.Append(r.ctx, hotKey, value) }, m.value+text
	default:
		run, next = func(r *hotRig) error { return r.Prepend(r.ctx, hotKey, value) }, text+m.value
	}
	if refusal == nil {
		m.store(next, present)
	}
	return hotCall{func(r *hotRig) string { return hotResult(nil, run(r)) }, hotResult(nil, refusal)}
}

func (m *hotModel) overwrite(random *rand.Rand) hotCall {
	existed, text := m.present, fmt.Sprint(random.IntN(100))
	if m.store(text, random.IntN(2) == 0); m.present {
		return hotCall{func(r *hotRig) string { return hotResult(nil, r.Set(r.ctx, hotKey, []byte(text), 0)) }, hotResult(nil, nil)}
	}
	return hotCall{func(r *hotRig) string { return hotResult(r.Delete(r.ctx, hotKey)) }, hotResult(existed, nil)}
}

func TestWritesThatShareATurnEndAsIfOneByOne(t *testing.T) {
	hotTest(t, func(r *hotRig) {
		for seed := range uint64(300) {
			random := rand.New(rand.NewPCG(seed, 0))
			m := hotModel{value: []string{"9", "18446744073709551610", "x"}[random.IntN(3)], present: random.IntN(4) > 0}
			ttl := time.Duration(random.IntN(2)) * time.Hour
			if !m.present {
				ttl = -1
			}
			r.set(m.value, ttl)
			token, calls := r.token(), make([]hotCall, 2+random.IntN(12))
			for i := range calls {
				if seed%4 == 0 {
					calls[i] = m.overwrite(random)
				} else {
					calls[i] = m.conditional(random, token, seed%4 > 1)
				}
			}
			r.queue(len(calls), func(i int) { assert.Equal(r.t, calls[i].want, calls[i].run(r), "seed %d, call %d", seed, i) })()
			time.Sleep(2 * hotTrip) // a Delete does not wait for the leader's marker to go
			for _, server := range r.fleet.Copies(hotKey) {
				value, found := server.Peek(hotKey)
				require.Equal(r.t, m.present, found, "seed %d", seed)
				require.True(r.t, !found || strings.TrimRight(string(value), " ") == m.value, "seed %d: %q, want %q", seed, value, m.value)
			}
		}
	})
}

func TestClientsOnOneCounterGiveEachNumberOnce(t *testing.T) {
	const clients, callers, calls = 6, 16, 5
	const total = clients * callers * calls
	for _, ttl := range []time.Duration{0, time.Hour} {
		for _, up := range []bool{true, false} {
			hotTest(t, func(r *hotRig) {
				const start = total - 50 // so that decrements reach the floor
				r.set(strconv.Itoa(start), ttl)
				var all sync.WaitGroup
				got, want := make([]uint64, total), make([]uint64, total)
				for c := range clients {
					client := r.fleet.NewClient()
					client.Delay(hotTrip+time.Duration(c)*100*time.Microsecond, r.fleet.Servers()...)
					count := map[bool]func(context.Context, string, uint64, ...highread.Option) (uint64, error){true: client.Increment, false: client.Decrement}[up]
					for g := range callers {
						all.Go(func() {
							for i := (c*callers + g) * calls; i < (c*callers+g+1)*calls; i++ {
								var err error
								got[i], err = count(r.ctx, hotKey, 1)
								assert.NoError(r.t, err)
								if want[i] = uint64(max(start-1-i, 0)); up {
									want[i] = uint64(start + 1 + i)
								}
							}
						})
					}
				}
				all.Wait()
				slices.Sort(got)
				slices.Sort(want)
				assert.Equal(r.t, want, got)
			})
		}
	}
}

func TestABusyCounterExpiresOnTime(t *testing.T) {
	hotTest(t, func(r *hotRig) {
		r.Delay(50*time.Millisecond, r.fleet.Servers()...)
		r.queue(8, func(int) {
			_, err := r.Increment(r.ctx, hotKey, 1, highread.Initial(1000, 20*time.Second))
			assert.NoError(r.t, err)
		})()
		began := time.Now()
		r.queue(8, func(i int) {
			for err := error(nil); err == nil && time.Since(began) < time.Minute; {
				if i%2 == 0 {
					_, err = r.Increment(r.ctx, hotKey, 1)
				} else {
					_, err = r.Decrement(r.ctx, hotKey, 1)
				}
			}
		})()
		assert.InDelta(r.t, 20, time.Since(began).Seconds(), 2.5)
	})
}

func TestACallerThatLeavesTakesOnlyItsOwnWriteAlong(t *testing.T) {
	hotTest(t, func(r *hotRig) {
		for _, leaveAfter := range []time.Duration{0, 3 * hotTrip / 2} { // before the turn, and before its edit
			r.set("0", 0)
			leaving, leave := context.WithCancel(r.ctx)
			wait := r.queue(8, func(i int) {
				if i%2 == 0 {
					_, err := r.Increment(leaving, hotKey, 100)
					assert.ErrorIs(r.t, err, context.Canceled)
				} else {
					n, err := r.Increment(r.ctx, hotKey, 1)
					assert.Equal(r.t, hotResult(i/2+1, nil), hotResult(n, err))
				}
			})
			time.Sleep(leaveAfter)
			leave()
			wait()
			coreAssertCopies(r.t, r.fleet, hotKey, "4")
		}
		leaving, leave := context.WithCancel(r.ctx)
		wait := r.queue(2, func(i int) { _ = r.Set([]context.Context{r.ctx, leaving}[i], hotKey, []byte(strconv.Itoa(i)), 0) })
		leave()
		wait()
		coreAssertCopies(r.t, r.fleet, hotKey, "0")
	})
}

func TestNoWritePassesAnAsyncOne(t *testing.T) {
	hotTest(t, func(r *hotRig) {
		r.set("0", 0)
		r.queue(1, func(int) {
			for i := range 5 {
				_, err := r.Increment(r.ctx, hotKey, 1, highread.Async())
				assert.NoError(r.t, errors.Join(err, r.Set(r.ctx, hotKey, []byte(strconv.Itoa(10*i)), 0, highread.Async())))
			}
			assert.Equal(r.t, hotResult(41, nil), hotResult(r.Increment(r.ctx, hotKey, 1)))
		})()
	})
}

func TestAnAppendThatDoesNotFitFailsAlone(t *testing.T) {
	hotTest(t, func(r *hotRig) {
		base := strings.Repeat("v", 1<<20-1000)
		r.set(base, 0)
		r.queue(3, func(i int) {
			err := r.Append(r.ctx, hotKey, bytes.Repeat([]byte{'a'}, []int{1, 2000, 1}[i]))
			assert.Equal(r.t, i == 1, errors.Is(err, highread.ErrTooLarge), "%d: %v", i, err)
		})()
		coreAssertCopies(r.t, r.fleet, hotKey, base+"aa")
	})
}

func TestALostLeaderLeavesTheWholeTurnUnknown(t *testing.T) {
	hotTest(t, func(r *hotRig) {
		r.set("0", 0)
		wait := r.queue(8, func(int) {
			_, err := r.Increment(r.ctx, hotKey, 1)
			assert.ErrorIs(r.t, err, highread.ErrUnknownOutcome)
		})
		time.Sleep(5 * hotTrip / 2) // the edit is on its way
		r.BlackHole(r.fleet.Copies(hotKey)[0])
		wait()
		assert.Equal(r.t, "0", coreGet(r.t, r.Client.Client, hotKey))
	})
}

func TestEachWriteOfATurnHasItsOwnHooks(t *testing.T) {
	var missed, refused atomic.Int64
	hotTest(t, func(r *hotRig) {
		r.Cut(r.fleet.Copies(hotKey)[3])
		r.set("0", 0)
		missed.Store(0)
		r.queue(8, func(i int) {
			if i%2 == 0 {
				assert.NoError(r.t, r.Add(r.ctx, hotKey, nil, 0, highread.Async()))
			} else {
				assert.Equal(r.t, hotResult(i/2+1, nil), hotResult(r.Increment(r.ctx, hotKey, 1)))
			}
		})()
		assert.EqualValues(r.t, 4, missed.Load())
		assert.EqualValues(r.t, 4, refused.Load())
	}, highreadtest.Configure(func(c *highread.Config) {
		c.Hooks.OnMissedWrite = func(highread.MissedWrite) { missed.Add(1) }
		c.Hooks.OnError = func(e highread.HiddenError) {
			if errors.Is(e.Err, highread.ErrNotStored) {
				refused.Add(1)
			}
		}
	}))
}

func TestReadersOfOneTurnOwnTheirValues(t *testing.T) {
	hotTest(t, func(r *hotRig) {
		r.set("a", 0)
		items := make([]highread.Item, 3)
		r.queue(len(items), func(i int) {
			items[i], _ = r.GetItem(r.ctx, hotKey, highread.WithToken())
			items[i].Value[0]++
		})()
		for _, it := range items {
			assert.Equal(r.t, "b", string(it.Value))
		}
		assert.NoError(r.t, r.CompareAndSwap(r.ctx, hotKey, nil, 0, items[1].Token))
	})
}
