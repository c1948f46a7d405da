package highread_test

import (
	"context"
	"os/exec"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/highread-go/memcache/highread"
	"github.com/highread-go/memcache/highread/highreadtest"
)

func patternReceive[T any](t *testing.T, from <-chan T) (value T) {
	t.Helper()
	select {
	case value = <-from:
	case <-time.After(patience):
		require.FailNow(t, "nothing arrived")
	}
	return value
}

// hiddenErrorFeed returns the first errors that go to Hooks.OnError, and the edit that sets the hook.
func hiddenErrorFeed() (<-chan highread.HiddenError, func(*highread.Config)) {
	feed := make(chan highread.HiddenError, 100)
	return feed, func(c *highread.Config) {
		c.Hooks.OnError = func(e highread.HiddenError) {
			select {
			case feed <- e:
			default:
			}
		}
	}
}

func TestImportingHighreadPullsInNoCompressorLocalCacheOrTelemetry(t *testing.T) {
	t.Parallel()
	if _, err := exec.LookPath("go"); err != nil {
		t.Skip("the go command is not in PATH")
	}
	out, err := exec.CommandContext(t.Context(), "go", "list", "-deps", ".").Output()
	require.NoError(t, err)
	require.Contains(t, string(out), "/memcache/replica\n")
	for _, unwanted := range []string{"compress/", "klauspost", "otter", "opentelemetry"} {
		assert.NotContains(t, string(out), unwanted)
	}
}

func TestRefillAddsOnlyIfAbsentAndLeavesNoHint(t *testing.T) {
	virtually(t, func(t *testing.T) {
		fleet, client := memoryFleet(t)
		fleet.Copies("key")[3].Kill()
		hints := func() (n int) {
			for _, server := range client.Health() {
				n += server.PendingHints
			}
			return n
		}
		require.NoError(t, client.Add(t.Context(), "key", []byte("first"), 0, highread.Refill()))
		assert.ErrorIs(t, client.Add(t.Context(), "key", []byte("second"), 0, highread.Refill()), highread.ErrNotStored)
		for _, server := range fleet.Copies("key")[:3] {
			value, _ := server.Peek("key")
			assert.Equal(t, "first", string(value))
		}
		assert.Zero(t, hints())

		require.NoError(t, client.Add(t.Context(), "plain", []byte("value"), 0))
		assert.Equal(t, 1, hints(), "a plain Add does leave one")
	})
}

func TestMissOnErrorTurnsAnOutageIntoAMissAndReportsIt(t *testing.T) {
	virtually(t, func(t *testing.T) {
		hidden, hook := hiddenErrorFeed()
		_, client := memoryFleet(t, highreadtest.Configure(hook))
		ctx, lenient := t.Context(), highread.MissOnError()
		view := highread.NewView(client.Client, highread.String())
		_, err := client.Get(ctx, "key", lenient)
		require.ErrorIs(t, err, highread.ErrMiss)
		require.Empty(t, hidden, "a true miss is no error")

		client.Cut()
		_, err = client.Get(ctx, "key")
		require.ErrorIs(t, err, highread.ErrUnavailable)
		for _, c := range []struct {
			op   string
			read func() (any, error)
			want error
		}{
			{"Get", func() (any, error) { return client.Get(ctx, "key", lenient) }, highread.ErrMiss},
			{"Get", func() (any, error) { return view.Get(ctx, "key", lenient) }, highread.ErrMiss},
			{"GetInto", func() (any, error) { return client.GetInto(ctx, "key", nil, lenient) }, highread.ErrMiss},
			{"GetItem", func() (any, error) { return client.GetItem(ctx, "key", lenient) }, highread.ErrMiss},
			{"GetMulti", func() (any, error) { return client.GetMulti(ctx, []string{"a", "b"}, lenient) }, nil},
		} {
			got, err := c.read()
			assert.Equal(t, c.want, err)
			assert.Empty(t, got)
			report := patternReceive(t, hidden)
			assert.Equal(t, c.op, report.Op)
			assert.ErrorIs(t, report.Err, highread.ErrUnavailable)
		}
		_, err = client.Get(ctx, "", lenient)
		assert.ErrorIs(t, err, highread.ErrInvalidKey, "the caller's own mistakes are not hidden")
	})
}

func TestRouteKeepsRelatedKeysTogetherSoThatGetMultiAsksOneServer(t *testing.T) {
	virtually(t, func(t *testing.T) {
		fleet, client := memoryFleet(t, highreadtest.Servers(4, 4), highreadtest.Configure(func(c *highread.Config) {
			c.Route = func(key string) string {
				user, _, _ := strings.Cut(key, "/")
				return user
			}
		}))
		keys := append(numbered("ada/", 100), "ada/with a space", "ada/"+strings.Repeat("long", 100))
		for _, key := range keys {
			require.Equal(t, fleet.Copies("ada/"), fleet.Copies(key))
			require.NoError(t, client.Set(t.Context(), key, []byte(key), 0))
		}
		leaders := map[string]bool{}
		for _, user := range numbered("user", 50) {
			leaders[fleet.Copies(user + "/name")[0].Addr()] = true
		}
		assert.Greater(t, len(leaders), 1, "other routes go elsewhere")

		before := map[*highreadtest.Server]uint64{}
		for _, server := range fleet.Servers() {
			before[server] = server.Stat("get_hits")
		}
		got, err := client.GetMulti(t.Context(), keys)
		require.NoError(t, err)
		assert.Len(t, got, len(keys))
		var asked int
		for server, hits := range before {
			if server.Stat("get_hits")-hits > 10 { // polls add a few hits to every server
				asked++
			}
		}
		assert.Equal(t, 1, asked)
	})
}

func TestGetItemReturnsMetadataAndNoBumpLeavesItAlone(t *testing.T) {
	virtually(t, func(t *testing.T) {
		// Each copy keeps its own access time, so there is only one.
		_, client := memoryFleet(t, highreadtest.Servers(1, 0))
		read := func(options ...highread.Option) highread.Item {
			item, err := client.GetItem(t.Context(), "key", options...)
			assert.NoError(t, err)
			return item
		}
		require.NoError(t, client.Set(t.Context(), "key", []byte("value"), time.Hour, highread.WithFlags(7)))
		item := read(highread.NoBump())
		assert.Equal(t, "value", string(item.Value))
		assert.EqualValues(t, 7, item.Flags)
		assert.InDelta(t, 3600, item.TTL.Seconds(), 120)
		item = read(highread.NoBump(), highread.NoValue())
		assert.Nil(t, item.Value)
		assert.Equal(t, 5, item.Size)

		// The age could not reach two seconds if these reads reset it.
		require.Eventually(t, func() bool { return read(highread.NoBump()).LastAccess >= 2*time.Second }, patience, 100*time.Millisecond)
		assert.False(t, read().Fetched, "it tells of the reads before this one")
		assert.True(t, read(highread.NoBump()).Fetched)

		require.NoError(t, client.Set(t.Context(), "key", nil, 0))
		assert.Zero(t, read().TTL)
	})
}

func TestOnCallSeesEachCallOnceWithItsKeysHitsAndError(t *testing.T) {
	virtually(t, func(t *testing.T) {
		type traceKey struct{}
		var calls []highread.Call
		var results []highread.Result
		fleet, setup := memoryFleet(t)
		client := fleet.NewClient(func(c *highread.Config) {
			c.Name = "pages"
			c.Hooks.OnCall = func(ctx context.Context, call highread.Call) (context.Context, func(highread.Result)) {
				call.Keys = append([]string{}, call.Keys...)
				calls = append(calls, call)
				return context.WithValue(ctx, traceKey{}, "span"), func(r highread.Result) { results = append(results, r) }
			}
		})
		ctx := t.Context()
		require.NoError(t, setup.Set(ctx, "hit", []byte("text"), 0))
		users := highread.NewView(client.Client, highread.JSON[viewUser]())
		traced := func(ctx context.Context) ([]byte, error) {
			assert.Equal(t, "span", ctx.Value(traceKey{}))
			return []byte("value"), ctx.Err()
		}
		failing := func(context.Context, []string) (map[string][]byte, error) { return nil, errSourceDown }
		only := func(_ any, err error) error { return err }
		for _, c := range []struct {
			op, keys string
			hits     []bool
			want     error
			call     func() error
		}{
			{"Get", "hit", []bool{true}, nil, func() error { return only(client.Get(ctx, "hit")) }},
			{"Get", "miss", []bool{false}, highread.ErrMiss, func() error { return only(client.Get(ctx, "miss")) }},
			{"Get", "hit", []bool{false}, highread.ErrDecode, func() error { return only(users.Get(ctx, "hit")) }},
			{"GetMulti", "miss hit", []bool{false, true}, nil, func() error { return only(client.GetMulti(ctx, []string{"miss", "hit"})) }},
			{"Fetch", "new", []bool{false}, nil, func() error { return only(client.Fetch(ctx, "new", 0, traced)) }},
			{"Fetch", "new", []bool{true}, nil, func() error { return only(client.Fetch(ctx, "new", 0, mustNotLoad)) }},
			{"FetchMulti", "hit miss", []bool{true, false}, errSourceDown, func() error { return only(client.FetchMulti(ctx, []string{"hit", "miss"}, 0, failing)) }},
			{"Set", "user", nil, nil, func() error { return users.Set(ctx, "user", viewAda, 0) }},
			{"Add", "hit", nil, highread.ErrNotStored, func() error { return client.Add(ctx, "hit", nil, 0) }},
			{"Invalidate", "user", nil, nil, func() error { return client.Invalidate(ctx, "user") }},
			{"Delete", "user", nil, nil, func() error { return only(client.Delete(ctx, "user", highread.Async())) }},
		} {
			calls, results = nil, nil
			err := c.call()
			assert.ErrorIs(t, err, c.want, c.op)
			assert.Equal(t, []highread.Call{{Client: "pages", Op: c.op, Keys: strings.Fields(c.keys)}}, calls)
			assert.Equal(t, []highread.Result{{Hits: c.hits, Err: err}}, results, c.op)
		}
	})
}
