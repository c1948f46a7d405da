package highread_test

import (
	"context"
	"strconv"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/highread-go/memcache/highread"
	"github.com/highread-go/memcache/highread/highreadtest"
)

// stalledAsyncClient returns a client whose requests get nowhere until it is healed.
func stalledAsyncClient(t *testing.T, fleet *highreadtest.Fleet) *highreadtest.Client {
	client := fleet.NewClient(func(c *highread.Config) { c.Timeout = 5 * time.Minute })
	require.NoError(t, client.Set(t.Context(), "connect", nil, 0))
	client.Delay(time.Hour)
	t.Cleanup(func() { client.Heal() })
	return client
}

func TestAsyncWritesOfEveryKindReturnBeforeAnyServerAnswers(t *testing.T) {
	virtually(t, func(t *testing.T) {
		fleet, reader := memoryFleet(t)
		ctx, client, async := t.Context(), stalledAsyncClient(t, fleet), highread.Async()
		value := []byte("1")
		require.NoError(t, client.SetMulti(ctx, map[string][]byte{"a": value, "b": value, "c": value, "d": value}, 0, async))
		require.NoError(t, client.Set(ctx, "n", value, 0, async))
		require.NoError(t, client.Add(ctx, "added", value, 0, async))
		value[0] = '5' // the client has kept no slice
		require.NoError(t, client.Replace(ctx, "d", value, 0, async))
		require.NoError(t, client.Append(ctx, "n", []byte("0"), async))
		require.NoError(t, client.Prepend(ctx, "n", []byte("2"), async))
		require.NoError(t, client.Touch(ctx, "n", time.Hour, async))
		require.NoError(t, client.Invalidate(ctx, "b", async))
		require.NoError(t, client.DeleteMulti(ctx, []string{"c"}, async))
		n, err := client.Increment(ctx, "n", 5, async)
		require.NoError(t, err)
		assert.Zero(t, n)
		_, err = client.Decrement(ctx, "n", 1, async)
		require.NoError(t, err)
		existed, err := client.Delete(ctx, "a", async)
		require.NoError(t, err)
		assert.False(t, existed)
		keys := []string{"a", "b", "c", "d", "n", "added"}
		got, err := reader.GetMulti(ctx, keys)
		require.NoError(t, err)
		require.Empty(t, got)

		client.Heal()
		require.NoError(t, client.Client.Close())
		got, err = reader.GetMulti(ctx, keys)
		require.NoError(t, err)
		assert.Equal(t, map[string][]byte{"d": []byte("5"), "n": []byte("214"), "added": []byte("1")}, got)
		item, err := reader.GetItem(ctx, "n")
		require.NoError(t, err)
		assert.InDelta(t, 3600, item.TTL.Seconds(), 120)
	})
}

func TestAsyncWritesToOneKeyKeepTheirOrderAndOutliveTheirContext(t *testing.T) {
	virtually(t, func(t *testing.T) {
		fleet, client := memoryFleet(t)
		ctx, cancel := context.WithCancel(t.Context())
		want := ""
		for i := range 50 {
			want = strconv.Itoa(i)
			require.NoError(t, client.Set(ctx, "key", []byte(want), 0, highread.Async()))
		}
		for i := range 50 {
			piece := "," + strconv.Itoa(i)
			want += piece
			require.NoError(t, client.Append(ctx, "key", []byte(piece), highread.Async()))
		}
		cancel()
		require.NoError(t, client.Append(t.Context(), "key", []byte("."))) // it takes its turn after them
		for _, server := range fleet.Copies("key") {
			got, _ := server.Peek("key")
			assert.Equal(t, want+".", string(got))
		}
	})
}

func TestAsyncWritesWaitOnceTheQueueIsFull(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct{ size, most int }{"in bytes": {512 << 10, 32}, "in number": {1, 4096}} {
		virtualCase(t, name, func(t *testing.T) {
			fleet, reader := memoryFleet(t)
			client := stalledAsyncClient(t, fleet)
			value := make([]byte, c.size)
			accepted := 0
			for ; ; accepted++ {
				require.LessOrEqual(t, accepted, c.most)
				ctx, cancel := context.WithTimeout(t.Context(), 50*time.Millisecond)
				err := client.Set(ctx, "key", value, 0, highread.Async(), highread.WithFlags(uint32(accepted+1)))
				cancel()
				if err != nil {
					require.ErrorIs(t, err, context.DeadlineExceeded)
					break
				}
			}
			assert.GreaterOrEqual(t, accepted, c.most*9/10)
			client.Heal()
			require.NoError(t, client.Client.Close())
			item, err := reader.GetItem(t.Context(), "key")
			require.NoError(t, err)
			assert.EqualValues(t, accepted, item.Flags, "the last write that was accepted stands")
		})
	}
}

func TestAsyncFailuresGoToTheHook(t *testing.T) {
	virtually(t, func(t *testing.T) {
		hidden, hook := hiddenErrorFeed()
		_, client := memoryFleet(t, highreadtest.Configure(hook))
		require.NoError(t, client.Replace(t.Context(), "absent", nil, 0, highread.Async()))
		assert.Equal(t, highread.HiddenError{Op: "Replace", Key: "absent", Err: highread.ErrNotStored}, patternReceive(t, hidden))

		client.Cut()
		require.NoError(t, client.Set(t.Context(), "key", nil, 0, highread.Async()))
		report := patternReceive(t, hidden)
		assert.ErrorIs(t, report.Err, highread.ErrUnavailable)
		assert.Equal(t, []string{"Set", "key"}, []string{report.Op, report.Key})
		assert.ErrorIs(t, client.Set(t.Context(), "", nil, 0, highread.Async()), highread.ErrInvalidKey, "what is known at once is returned")
	})
}

func TestAsyncWritesAreDrainedByClose(t *testing.T) {
	virtually(t, func(t *testing.T) {
		fleet, reader := memoryFleet(t)
		client := fleet.NewClient()
		client.Delay(20 * time.Millisecond)
		keys := numbered("key", 200)
		for _, key := range keys {
			require.NoError(t, client.Set(t.Context(), key, []byte("value"), 0, highread.Async()))
		}
		require.NoError(t, client.Close())
		assert.ErrorIs(t, client.Set(t.Context(), "late", nil, 0, highread.Async()), highread.ErrClosed)
		for _, server := range fleet.Servers() {
			_, found := server.Peek(keys[len(keys)-1])
			assert.True(t, found)
		}
		got, err := reader.GetMulti(t.Context(), keys)
		require.NoError(t, err)
		assert.Len(t, got, len(keys))
	})
}
