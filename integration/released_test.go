//go:build go1.26

// The first release needs Go 1.26.

package integration_test

import (
	"bytes"
	"context"
	"errors"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/highread-go/memcache/highread"
	"github.com/highread-go/memcache/highread/highreadtest"
)

func TestReleasedAndCurrentClientsObeyEachOthersHints(t *testing.T) {
	needsTime(t)
	t.Parallel()
	for _, direction := range []struct {
		name           string
		writer, reader func(*testing.T, *fleet) service
	}{
		{"first to current", firstRelease.start, current}, {"current to first", current, firstRelease.start},
		{"second to current", secondRelease.start, current}, {"current to second", current, secondRelease.start},
	} {
		for _, hints := range []string{"keys", "many keys", "a flush"} {
			for dead, state := range []string{"the rest are up", "another server is dead"} {
				if dead == 1 && hints != "keys" && !*full {
					continue
				}
				drillCase(t, direction.name+"/"+hints+"/"+state, memcachedOnly, func(t *testing.T, f *fleet) {
					obey(t, f, direction.writer, direction.reader, hints, dead == 1)
				}, namespaced)
			}
		}
	}
}

// obey has one release write without a server and exit. Two clients of the other
// then read: one that had been using the fleet, and one that is new.
func obey(t *testing.T, f *fleet, newWriter, newReader func(*testing.T, *fleet) service, hints string, dead bool) {
	replaced, deleted, s := named("replaced", 20), named("deleted", 20), f.Alpha()[0]
	all := slices.Concat(replaced, deleted)
	writer, earlier := newWriter(t, f), newReader(t, f)
	earlier.do(request{Op: "set all", Keys: all, Value: []byte("old")})
	writer.do(request{Op: "get all", Keys: all})
	if dead {
		f.Beta()[0].Kill()
	}
	writer.do(request{Op: "cut", Keys: []string{s.Addr()}})
	want := map[string][]byte{}
	if hints == "a flush" {
		writer.do(request{Op: "flush"})
	} else {
		writer.do(request{Op: "set all", Keys: replaced, Value: []byte("new")})
		if hints == "many keys" {
			// Only ranges or a backlog then record the deletes.
			writer.do(request{Op: "set all", Keys: overflowing(""), Value: []byte("new")})
		}
		writer.do(request{Op: "delete all", Keys: deleted})
		for _, key := range replaced {
			want[key] = []byte("new")
		}
	}
	writer.exit()
	written := time.Now()

	readers, calm := []service{newReader(t, f)}, 0
	eventually(t, "the readers believe every server that is up", func() bool {
		if calm++; len(readers) == 1 && time.Since(written) > othersLearnWithin {
			readers, calm = append(readers, earlier), 0
		}
		for i, reader := range readers {
			a := reader.do(request{Op: "get all", Keys: all})
			for _, key := range all {
				require.Equal(t, string(want[key]), string(a.Found[key]), "%s for reader %d, %v after the writes", key, i, time.Since(written))
			}
			if !a.Settled {
				calm = 0
			}
		}
		return len(readers) == 2 && calm >= 8
	})
	for _, key := range all {
		value, _ := s.Peek(namespace + key)
		require.NotEqual(t, "old", string(value), "%s on the server that missed it", key)
	}
}

func TestWhatTheReleasedClientStoredIsReadWhole(t *testing.T) {
	needsTime(t)
	drill(t, memcachedOnly, func(t *testing.T, f *fleet) {
		old := firstRelease.start(t, f)
		values := map[string][]byte{
			"plain": []byte("value"), "empty": {}, "large": bytes.Repeat([]byte("\x00\r\n\xff"), 125_000),
			"a space": []byte("1"), "\x00\xff\r\n": []byte("2"), strings.Repeat("long", 100): []byte("3"), "~hr~hints1": []byte("4"),
		}
		for key, value := range values {
			old.do(request{Op: "set", Keys: []string{key}, Value: value, Flags: 7, TTL: time.Hour})
		}
		many := named("key", 300)
		old.do(request{Op: "set all", Keys: many, Value: []byte("kept")})
		old.do(request{Op: "increment", Keys: []string{"counter"}})
		counted := old.do(request{Op: "get", Keys: []string{"counter"}}).Found["counter"]
		old.do(request{Op: "fetch", Keys: []string{"fetched"}, Value: []byte("loaded"), TTL: time.Hour})
		old.do(request{Op: "invalidate", Keys: many[:1]})
		old.exit()

		c := f.NewClient()
		setAll(t, c, []string{"first write"}, "gives the servers their statuses")
		for key, value := range values {
			item, err := c.GetItem(ctx, key)
			require.NoError(t, err, "%q", key)
			require.True(t, bytes.Equal(value, item.Value), "%q", key)
			require.EqualValues(t, 7, item.Flags, "%q", key)
			require.InDelta(t, time.Hour, item.TTL, float64(patience), "%q", key)
		}
		requireAll(t, c, many[1:], "kept")
		requireAll(t, c, []string{"counter"}, string(counted))
		_, err := c.Get(ctx, many[0])
		require.ErrorIs(t, err, highread.ErrMiss)
		value, err := c.Fetch(ctx, "fetched", time.Hour, func(context.Context) ([]byte, error) { return nil, errors.New("loaded again") })
		require.NoError(t, err)
		require.Equal(t, "loaded", string(value))

		awaitSettled(t, c)
		report, err := c.Check(ctx)
		require.NoError(t, err)
		require.Greater(t, report.Keys, len(many))
		require.Zero(t, report.Missing+report.Differing, "every copy should be where this client looks: %+v", report)
	}, namespaced, highreadtest.Servers(3, 3))
}
