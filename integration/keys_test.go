//go:build go1.25

package integration_test

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/highread-go/memcache/highread"
)

// absent stands for a miss where a value is expected.
const absent = "(absent)"

func named(prefix string, n int) []string {
	keys := make([]string, n)
	for i := range keys {
		keys[i] = fmt.Sprintf("%s%05d", prefix, i)
	}
	return keys
}

// padding returns a prefix that makes n keys add up to so many bytes, or as nearly
// as a key's length allows. With long keys a drill reaches a limit in few writes.
func padding(n, bytes int) string { return strings.Repeat("k", min(bytes/n, 220)) }

// overflowing returns more keys than a journal can list.
func overflowing(prefix string) []string { return named(prefix+strings.Repeat("k", 200), 800) }

func withValue(keys []string, value string) map[string][]byte {
	values, shared := make(map[string][]byte, len(keys)), []byte(value)
	for _, key := range keys {
		values[key] = shared
	}
	return values
}

func trySetAll(c *client, keys []string, value string) error {
	for some := range slices.Chunk(keys, 500) {
		if err := c.SetMulti(ctx, withValue(some, value), 0); err != nil {
			return err
		}
	}
	return nil
}

func setAll(t *testing.T, c *client, keys []string, value string) {
	t.Helper()
	require.NoError(t, trySetAll(c, keys, value))
}

// store has a client that then exits set the keys.
func store(t *testing.T, f *fleet, keys []string, value string, configure ...func(*highread.Config)) {
	t.Helper()
	c := f.NewClient(configure...)
	setAll(t, c, keys, value)
	require.NoError(t, c.Close())
}

func get(t *testing.T, c *client, key string) string {
	t.Helper()
	value, err := c.Get(ctx, key)
	if errors.Is(err, highread.ErrMiss) {
		return absent
	}
	require.NoError(t, err)
	return string(value)
}

// count reads the keys once, and counts those that have the value.
func count(t *testing.T, c *client, keys []string, value string) (n int) {
	t.Helper()
	found, err := c.GetMulti(ctx, keys)
	require.NoError(t, err)
	for _, got := range found {
		if string(got) == value {
			n++
		}
	}
	return n
}

// readAll reads the keys often enough to meet every copy: all in batches, and the first few singly.
func readAll(t *testing.T, c *client, keys []string, saw func(key, value string)) {
	t.Helper()
	for range 4 {
		found, err := c.GetMulti(ctx, keys)
		require.NoError(t, err)
		for _, key := range keys {
			if value, ok := found[key]; ok {
				saw(key, string(value))
			} else {
				saw(key, absent)
			}
		}
		for _, key := range keys[:min(len(keys), 4)] {
			saw(key, get(t, c, key))
		}
	}
}

func requireAll(t *testing.T, c *client, keys []string, want string) {
	t.Helper()
	readAll(t, c, keys, func(key, value string) {
		if value != want {
			require.Equal(t, want, value, key)
		}
	})
}

// requireUntilSettled keeps reading through the whole of a recovery, and after it.
func requireUntilSettled(t *testing.T, c *client, keys []string, want string) {
	t.Helper()
	untilSettled(t, func(c *client) { requireAll(t, c, keys, want) }, c)
}

// neverOld is like requireUntilSettled, but allows anything except the value "old".
func neverOld(t *testing.T, keys []string, readers ...*client) {
	t.Helper()
	untilSettled(t, func(c *client) {
		readAll(t, c, keys, func(key, value string) {
			if value == "old" {
				require.Failf(t, "stale read", "of %s, by reader %d", key, slices.Index(readers, c))
			}
		})
	}, readers...)
}

func holds(s *server, storedKey, want string) bool {
	value, found := s.Peek(storedKey)
	return found && string(value) == want
}

// requireOldOn makes sure that a drill has left something stale to find.
func requireOldOn(t *testing.T, s *server, storedKey string) {
	t.Helper()
	require.True(t, holds(s, storedKey, "old"), "the server should have missed the write of %s", storedKey)
}

// valuesOf returns the distinct values that the servers hold for key. A marker is none.
func valuesOf(servers []*server, key string) []string {
	var values []string
	for _, s := range servers {
		if value, _ := s.Peek(key); len(value) > 0 {
			values = append(values, string(value))
		}
	}
	slices.Sort(values)
	return slices.Compact(values)
}

func second[T any](_ T, err error) error { return err }

// Each turns the value "1" into want.
var writes = []struct {
	name, want string
	do         func(c *client, key string) error
}{
	{"Set", "new", func(c *client, key string) error { return c.Set(ctx, key, []byte("new"), 0) }},
	{"Delete", absent, func(c *client, key string) error { _, err := c.Delete(ctx, key); return err }},
	{"Append", "1+", func(c *client, key string) error { return c.Append(ctx, key, []byte("+")) }},
	{"Increment", "3", func(c *client, key string) error { _, err := c.Increment(ctx, key, 2); return err }},
	{"Invalidate", absent, func(c *client, key string) error { return c.Invalidate(ctx, key) }},
}
