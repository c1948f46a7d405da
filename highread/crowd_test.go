//go:build go1.25

package highread_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"net"
	"runtime"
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
	"github.com/highread-go/memcache/internal/model"
	"github.com/highread-go/memcache/internal/testbed/memnet"
	"github.com/highread-go/memcache/internal/testbed/memserver"
	"github.com/highread-go/memcache/internal/testbed/race"
)

// virtualFleet is 2+2 servers in a synctest bubble, where waits can be measured exactly.
type virtualFleet struct {
	t        *testing.T
	network  *memnet.Network
	servers  []*memserver.Server
	hosts    int
	requests atomic.Int64
}

func newVirtualFleet(t *testing.T, args ...string) *virtualFleet {
	f := &virtualFleet{t: t, network: &memnet.Network{Default: memnet.Link{Delay: 100 * time.Microsecond}}}
	for _, host := range []string{"a1", "a2", "b1", "b2"} {
		listener, err := f.network.Listen(host + ":11211")
		require.NoError(t, err)
		server, err := memserver.Options{Trace: func(memserver.Exchange) { f.requests.Add(1) }}.Serve(listener, args...)
		require.NoError(t, err)
		t.Cleanup(server.Close)
		f.servers = append(f.servers, server)
	}
	return f
}

// client returns a connected client, and the host that it runs on.
func (f *virtualFleet) client(configure ...func(*highread.Config)) (*highread.Client, *memnet.Host) {
	f.hosts++
	host := f.network.Host("client" + strconv.Itoa(f.hosts))
	config := highread.Config{Alpha: []string{"a1", "a2"}, Beta: []string{"b1", "b2"}, Dial: host.Dial}
	for _, edit := range configure {
		edit(&config)
	}
	c, err := highread.New(config)
	require.NoError(f.t, err)
	f.t.Cleanup(func() { assert.NoError(f.t, c.Close()) })
	_, err = c.Get(f.t.Context(), "connect")
	require.ErrorIs(f.t, err, highread.ErrMiss)
	return c, host
}

// fetchForm fetches "key" through one of the public calls.
type fetchForm func(context.Context, *highread.Client, time.Duration, func(context.Context) ([]byte, error), ...highread.Option) ([]byte, error)

type fetchMultiFunc func(context.Context, []string, time.Duration, func(context.Context, []string) (map[string][]byte, error), ...highread.Option) (map[string][]byte, error)

func throughMulti(call func(*highread.Client) fetchMultiFunc) fetchForm {
	return func(ctx context.Context, c *highread.Client, ttl time.Duration, load func(context.Context) ([]byte, error), options ...highread.Option) ([]byte, error) {
		values, err := call(c)(ctx, []string{"key"}, ttl, func(ctx context.Context, _ []string) (map[string][]byte, error) {
			value, err := load(ctx)
			if errors.Is(err, highread.ErrMiss) {
				return map[string][]byte{}, nil
			}
			return map[string][]byte{"key": value}, err
		}, options...)
		if err == nil && len(values) == 0 {
			err = highread.ErrMiss
		}
		return values["key"], err
	}
}

// rawCodec stores bytes as they are, and cannot read those that begin with "garbled".
type rawCodec struct{}

func (rawCodec) Encode(value []byte) ([]byte, uint32, error) { return value, 0, nil }

func (rawCodec) Decode(data []byte, _ uint32) ([]byte, error) {
	if bytes.HasPrefix(data, []byte("garbled")) {
		return nil, errors.New("it is garbled")
	}
	return data, nil
}

var fetchForms = map[string]fetchForm{
	"Fetch": func(ctx context.Context, c *highread.Client, ttl time.Duration, load func(context.Context) ([]byte, error), options ...highread.Option) ([]byte, error) {
		return c.Fetch(ctx, "key", ttl, load, options...)
	},
	"View.Fetch": func(ctx context.Context, c *highread.Client, ttl time.Duration, load func(context.Context) ([]byte, error), options ...highread.Option) ([]byte, error) {
		return highread.NewView(c, rawCodec{}).Fetch(ctx, "key", ttl, load, options...)
	},
	"FetchMulti":      throughMulti(func(c *highread.Client) fetchMultiFunc { return c.FetchMulti }),
	"View.FetchMulti": throughMulti(func(c *highread.Client) fetchMultiFunc { return highread.NewView(c, rawCodec{}).FetchMulti }),
}

// smallItems lowers the servers' item size limit below that of oversize.
var (
	smallItems = []string{"-I", "512k"}
	oversize   = strings.Repeat("x", 512<<10)
)

// ending is one way for a load to end.
type ending struct {
	load    func(context.Context) ([]byte, error)
	wantErr string
	args    []string // for the servers
	ttl     time.Duration
	option  highread.Option
	config  func(*highread.Config)
	before  func(*virtualFleet, *highread.Client)
	steady  func(context.Context, *highread.Client) // done every 30 ms by another client
	after   func(context.Context, *highread.Client) // done by each caller when it has its value
	// unproven means that nothing shows a caller who joins late that the load is still good.
	unproven bool
	viewOnly bool
}

func deleteKey(ctx context.Context, c *highread.Client) { _, _ = c.Delete(ctx, "key") }

func invalidated(f *virtualFleet, c *highread.Client) {
	require.NoError(f.t, c.Set(f.t.Context(), "key", []byte("old"), 0))
	require.NoError(f.t, c.Invalidate(f.t.Context(), "key"))
}

// filledWith leaves servers that do not evict with no room for another value of this size.
func filledWith(size int) func(*virtualFleet, *highread.Client) {
	return func(f *virtualFleet, _ *highread.Client) {
		for _, server := range f.servers {
			for i, err := 0, error(nil); err == nil; i++ {
				_, err = server.Plant(memserver.Item{Key: strconv.Itoa(i), Value: make([]byte, size)})
			}
		}
	}
}

func loadFails(context.Context) ([]byte, error) { return nil, errSourceDown }

var endings = map[string]ending{
	"value":                {load: loadsValue("value")},
	"error":                {load: loadFails, wantErr: "the source is down"},
	"error over stale":     {load: loadFails, wantErr: "the source is down", before: invalidated},
	"timeout of its own":   {load: func(context.Context) ([]byte, error) { return nil, context.DeadlineExceeded }, wantErr: "deadline"},
	"panic":                {load: func(context.Context) ([]byte, error) { panic("oh dear") }, wantErr: "the loader panicked: oh dear"},
	"Goexit":               {load: func(context.Context) ([]byte, error) { runtime.Goexit(); return nil, nil }, wantErr: "the loader ended its goroutine"},
	"not found":            {load: loadsNothing, wantErr: highread.ErrMiss.Error()},
	"not found, cached":    {load: loadsNothing, wantErr: highread.ErrMiss.Error(), option: highread.CacheMisses(time.Hour)},
	"too large":            {load: loadsValue(oversize)},
	"too large over stale": {load: loadsValue(oversize), before: invalidated},
	"negative TTL":         {load: loadsValue("value"), ttl: -1},
	"undecodable":          {load: loadsValue("garbled"), wantErr: "it is garbled", viewOnly: true, unproven: true},
	"read-only":            {load: loadsValue("value"), config: func(c *highread.Config) { c.ReadOnly = true }, unproven: true},
	"too few copies": {
		load: loadsValue("value"), config: func(c *highread.Config) { c.MinCopies = 4 }, unproven: true,
		before: func(f *virtualFleet, _ *highread.Client) { f.servers[0].Close() },
	},
	"out of memory": {load: loadsValue(oversize[:100_000]), args: []string{"-M", "-m", "2"}, before: filledWith(100_000), unproven: true},
	"cache down": {load: loadsValue("value"), before: func(f *virtualFleet, _ *highread.Client) {
		for _, server := range f.servers {
			server.Close()
		}
	}},
	"steady deletes":      {load: loadsValue("value"), steady: deleteKey, unproven: true},
	"deleted once stored": {load: loadsValue("value"), after: deleteKey, unproven: true},
	"steady invalidation": {
		load: loadsValue("value"), before: invalidated, unproven: true,
		steady: func(ctx context.Context, c *highread.Client) { _ = c.Invalidate(ctx, "key") },
	},
	"steady sets": {
		load: loadsValue("value"), unproven: true,
		steady: func(ctx context.Context, c *highread.Client) { _ = c.Set(ctx, "key", []byte("set"), 0) },
	},
}

// crowd is 40 callers of one key, who arrive evenly over a span of time.
type crowd struct {
	clients      int
	load, arrive time.Duration
}

// run returns the longest wait, and how often the loader was called.
func (c crowd) run(t *testing.T, form fetchForm, e ending) (longest time.Duration, loads int64) {
	fleet := newVirtualFleet(t, append(e.args, smallItems...)...)
	other, _ := fleet.client()
	clients := make([]*highread.Client, c.clients)
	for i := range clients {
		clients[i], _ = fleet.client(func(config *highread.Config) {
			if e.config != nil {
				e.config(config)
			}
		})
	}
	if e.before != nil {
		e.before(fleet, other)
	}
	ctx, cancel := context.WithCancel(t.Context())
	var callers, writer sync.WaitGroup
	defer writer.Wait()
	defer cancel()
	writer.Go(func() {
		for e.steady != nil && ctx.Err() == nil {
			time.Sleep(30 * time.Millisecond)
			e.steady(ctx, other)
		}
	})
	var calls atomic.Int64
	var mu sync.Mutex
	for i := range 40 {
		callers.Go(func() {
			time.Sleep(c.arrive * time.Duration(i) / 40)
			began, client := time.Now(), clients[i%len(clients)]
			value, err := form(ctx, client, e.ttl, func(ctx context.Context) ([]byte, error) {
				calls.Add(1)
				time.Sleep(c.load)
				return e.load(ctx)
			}, e.option)
			waited := time.Since(began)
			if e.wantErr != "" {
				assert.ErrorContains(t, err, e.wantErr)
			} else if assert.NoError(t, err) {
				assert.NotEmpty(t, value)
			}
			if e.after != nil {
				e.after(ctx, client)
			}
			mu.Lock()
			defer mu.Unlock()
			longest = max(longest, waited)
		})
	}
	callers.Wait()
	time.Sleep(c.load) // for loads that nobody waited for
	return longest, calls.Load()
}

func TestNobodyInACrowdWaitsForMoreThanAboutThreeLoads(t *testing.T) {
	t.Parallel()
	const quick, slow = 200 * time.Millisecond, 1400 * time.Millisecond // the slow one has its lease renewed
	for _, c := range []struct {
		form string
		crowd
		endings []string // nil for all
	}{
		{"Fetch", crowd{1, quick, quick / 2}, nil},
		{"View.FetchMulti", crowd{1, quick, quick / 2}, nil},
		{"View.Fetch", crowd{6, quick, quick}, nil},
		{"FetchMulti", crowd{4, quick, 5 * quick}, []string{"error", "not found", "steady deletes"}},
		{"Fetch", crowd{40, quick, 0}, []string{"error", "too large"}},
		{"Fetch", crowd{5, slow, 0}, []string{"error"}},
	} {
		for name, e := range endings {
			if c.endings != nil && !slices.Contains(c.endings, name) || e.viewOnly && !strings.HasPrefix(c.form, "View") {
				continue
			}
			t.Run(fmt.Sprintf("%s/%s/%d clients, %v", c.form, name, c.clients, c.load), func(t *testing.T) {
				race.Sample(t, 6)
				synctest.Test(t, func(t *testing.T) {
					longest, loads := c.run(t, fetchForms[c.form], e)
					assert.LessOrEqual(t, float64(longest)/float64(c.load), 3.7, "loads waited for")
					if name == "value" || c.clients == 1 && !e.unproven {
						assert.EqualValues(t, 1, loads)
					} else if c.clients == 1 {
						assert.LessOrEqual(t, loads, int64(2))
					}
				})
			})
		}
	}
}

func TestACrowdWaitsForASlowLoadAndForTheOneAfterAFailure(t *testing.T) {
	t.Parallel()
	for _, name := range []string{"Fetch", "FetchMulti"} {
		form := fetchForms[name]
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				fleet := newVirtualFleet(t)
				var loads, failed atomic.Int64
				var callers sync.WaitGroup
				for range 4 {
					client, _ := fleet.client()
					callers.Go(func() {
						_, err := form(t.Context(), client, 0, func(context.Context) ([]byte, error) {
							time.Sleep(4 * time.Second)
							if loads.Add(1) == 1 {
								return nil, errSourceDown
							}
							return []byte("value"), nil
						})
						if err != nil {
							failed.Add(1)
						}
					})
				}
				callers.Wait()
				assert.EqualValues(t, 2, loads.Load())
				assert.EqualValues(t, 1, failed.Load())
			})
		})
	}
}

func TestFetchWaitsForAHolderThatOnlyRewritesItsLease(t *testing.T) {
	t.Parallel()
	synctest.Test(t, func(t *testing.T) {
		fleet := newVirtualFleet(t)
		client, _ := fleet.client()
		plant := func(it memserver.Item) {
			for _, server := range fleet.servers {
				_, err := server.Plant(it)
				assert.NoError(t, err)
			}
		}
		go func() { // as a client of the first release does
			for range 6 {
				plant(memserver.Item{Key: "key", Flags: model.Lease, TTL: 3 * time.Second})
				time.Sleep(700 * time.Millisecond)
			}
			plant(memserver.Item{Key: "key", Value: []byte("value")})
		}()
		synctest.Wait()
		value, err := client.Fetch(t.Context(), "key", 0, mustNotLoad)
		assert.Equal(t, fetchOutcome{value: "value"}, fetchOutcome{string(value), err})
	})
}

func TestALoadWithoutALeaseIsNeverStored(t *testing.T) {
	t.Parallel()
	synctest.Test(t, func(t *testing.T) {
		fleet := newVirtualFleet(t)
		var loads atomic.Int64
		var callers sync.WaitGroup
		for range 5 {
			client, _ := fleet.client()
			callers.Go(func() {
				_, _ = client.Fetch(t.Context(), "key", 0, func(context.Context) ([]byte, error) {
					n := loads.Add(1)
					time.Sleep(time.Second)
					if n <= 2 {
						return nil, errSourceDown
					}
					return []byte("old"), nil
				})
			})
		}
		writer, _ := fleet.client()
		time.Sleep(2700 * time.Millisecond)
		assert.EqualValues(t, 5, loads.Load(), "every client is loading by now")
		deleteKey(t.Context(), writer)
		callers.Wait()
		_, err := writer.Get(t.Context(), "key")
		assert.ErrorIs(t, err, highread.ErrMiss)
	})
}

func TestACallThatBeginsAfterADeleteGetsNoOutcomeOfTheEarlierLoad(t *testing.T) {
	t.Parallel()
	for _, formName := range []string{"Fetch", "FetchMulti"} {
		form := fetchForms[formName]
		for _, name := range []string{"value", "error", "not found", "not found, cached", "too large", "too large over stale", "negative TTL", "read-only"} {
			t.Run(formName+"/"+name, func(t *testing.T) {
				synctest.Test(t, func(t *testing.T) {
					e, fleet := endings[name], newVirtualFleet(t, smallItems...)
					writer, _ := fleet.client()
					client, _ := fleet.client(func(c *highread.Config) { c.ReadOnly = name == "read-only" })
					if e.before != nil {
						e.before(fleet, writer)
					}
					go func() {
						_, _ = form(t.Context(), client, e.ttl, func(ctx context.Context) ([]byte, error) {
							time.Sleep(2 * time.Second)
							return e.load(ctx)
						}, e.option)
					}()
					time.Sleep(time.Second)
					deleteKey(t.Context(), writer)
					value, err := form(t.Context(), client, 0, loadsValue("new"))
					assert.Equal(t, fetchOutcome{value: "new"}, fetchOutcome{string(value), err})
					time.Sleep(2 * time.Second)
				})
			})
		}
	}
}

func TestAPatientCallerIsNeitherFailedNorHeldUpByImpatientOnes(t *testing.T) {
	t.Parallel()
	const load = 200 * time.Millisecond
	for _, name := range []string{"Fetch", "FetchMulti"} {
		form := fetchForms[name]
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				client, _ := newVirtualFleet(t).client()
				var callers sync.WaitGroup
				defer callers.Wait()
				for i := range 120 {
					callers.Go(func() {
						time.Sleep(time.Duration(i) * 5 * time.Millisecond)
						ctx, cancel := context.WithTimeout(t.Context(), load/4)
						defer cancel()
						_, _ = form(ctx, client, 0, func(context.Context) ([]byte, error) {
							<-ctx.Done() // the caller's context, not the loader's
							return nil, ctx.Err()
						})
					})
				}
				time.Sleep(load / 8)
				began := time.Now()
				value, err := form(t.Context(), client, 0, func(context.Context) ([]byte, error) {
					time.Sleep(load)
					return []byte("value"), nil
				})
				assert.Equal(t, fetchOutcome{value: "value"}, fetchOutcome{string(value), err})
				assert.Less(t, time.Since(began), 3*load)
			})
		})
	}
}

// limitHidingConn keeps the item size limit from the client, as a proxy does.
type limitHidingConn struct{ net.Conn }

func (c limitHidingConn) Read(buffer []byte) (int, error) {
	n, err := c.Conn.Read(buffer)
	copy(buffer, bytes.ReplaceAll(buffer[:n], []byte("item_size_max"), []byte("item_size_xxx")))
	return n, err
}

func TestAReloadThatIsTooLargeRemovesTheOldValueButNotANewerOne(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		form, old string
		option    highread.Option
	}{
		"RefreshEarly":     {"Fetch", "old", highread.RefreshEarly(2 * time.Hour)},
		"ServeStale":       {"Fetch", "old", highread.ServeStale()},
		"undecodable":      {form: "View.Fetch", old: "garbled"},
		"undecodable many": {form: "View.FetchMulti", old: "garbled"},
	} {
		for _, variant := range []struct {
			newer       string
			limitHidden bool
		}{{"", false}, {"newer", false}, {"", true}, {"newer", true}} {
			newer := variant.newer
			t.Run(fmt.Sprintf("%s/%+v", name, variant), func(t *testing.T) {
				synctest.Test(t, func(t *testing.T) {
					fleet := newVirtualFleet(t, smallItems...)
					client, _ := fleet.client(func(config *highread.Config) {
						if dial := config.Dial; variant.limitHidden {
							config.Dial = func(ctx context.Context, network, addr string) (net.Conn, error) {
								conn, err := dial(ctx, network, addr)
								return limitHidingConn{conn}, err
							}
						}
					})
					require.NoError(t, client.Set(t.Context(), "key", []byte(c.old), time.Hour))
					if name == "ServeStale" {
						require.NoError(t, client.Invalidate(t.Context(), "key"))
					}
					_, err := fetchForms[c.form](t.Context(), client, time.Hour, func(ctx context.Context) ([]byte, error) {
						if newer != "" {
							assert.NoError(t, client.Set(ctx, "key", []byte(newer), 0))
						}
						return []byte(oversize), nil
					}, c.option)
					require.NoError(t, err)
					time.Sleep(time.Second)
					for _, server := range fleet.servers {
						it, _ := server.Peek("key")
						assert.Equal(t, newer, string(it.Value))
					}
				})
			})
		}
	}
}

// slowSource has every key, and takes a while.
func slowSource(d time.Duration, loaded *atomic.Int64) func(context.Context, []string) (map[string][]byte, error) {
	return func(_ context.Context, missing []string) (map[string][]byte, error) {
		loaded.Add(int64(len(missing)))
		time.Sleep(d)
		values := make(map[string][]byte, len(missing))
		for _, key := range missing {
			values[key] = []byte("value")
		}
		return values, nil
	}
}

func TestFetchMultiCallsThatOverlapAndFailWaitForAboutThreeLoads(t *testing.T) {
	t.Parallel()
	const load = 200 * time.Millisecond
	for _, failure := range []error{nil, errSourceDown} { // nil finds nothing
		for _, clients := range []int{1, 5} {
			synctest.Test(t, func(t *testing.T) {
				fleet, keys := newVirtualFleet(t), numbered("key", 16)
				var callers sync.WaitGroup
				for first := range clients {
					client, _ := fleet.client()
					for i := first; i < 10; i += clients {
						callers.Go(func() {
							time.Sleep(time.Duration(i) * load / 5)
							began := time.Now()
							_, err := client.FetchMulti(t.Context(), keys[i:i+6], 0, func(context.Context, []string) (map[string][]byte, error) {
								time.Sleep(load)
								return nil, failure
							})
							assert.Equal(t, failure, err)
							assert.LessOrEqual(t, float64(time.Since(began))/float64(load), 3.7, "loads waited for, on %d clients", clients)
						})
					}
				}
				callers.Wait()
			})
		}
	}
}

func TestFetchDoesNotWaitForABatchThatIsLoadingOtherKeys(t *testing.T) {
	t.Parallel()
	synctest.Test(t, func(t *testing.T) {
		fleet := newVirtualFleet(t)
		client, _ := fleet.client()
		other, _ := fleet.client()
		var loaded atomic.Int64
		var callers sync.WaitGroup
		defer callers.Wait()
		callers.Go(func() { _, _ = other.FetchMulti(t.Context(), []string{"key"}, 0, slowSource(time.Second, &loaded)) })
		time.Sleep(100 * time.Millisecond)
		callers.Go(func() {
			_, _ = client.FetchMulti(t.Context(), []string{"key", "slow"}, 0, slowSource(10*time.Second, &loaded))
		})
		time.Sleep(100 * time.Millisecond)
		began := time.Now()
		_, err := client.Fetch(t.Context(), "key", 0, mustNotLoad)
		assert.NoError(t, err)
		assert.Less(t, time.Since(began), time.Second)
	})
}
