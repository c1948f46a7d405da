package highread_test

import (
	"encoding/json"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/highread-go/memcache/highread"
)

func TestGetItemsReturnsFlags(t *testing.T) {
	virtually(t, func(t *testing.T) {
		_, client := memoryFleet(t)
		ctx, long := t.Context(), strings.Repeat("k ", 200)
		require.NoError(t, client.Set(ctx, "a", []byte("one"), 0, highread.WithFlags(7)))
		require.NoError(t, client.Set(ctx, long, nil, 0, highread.WithFlags(1<<32-1)))
		coreSet(t, client.Client, "stale", "old")
		require.NoError(t, client.Invalidate(ctx, "stale"))

		items, err := client.GetItems(ctx, []string{"a", "absent", long, "stale", "a", ""})
		assert.Equal(t, map[string]highread.Item{
			"a":  {Value: []byte("one"), Flags: 7, Size: 3},
			long: {Value: []byte{}, Flags: 1<<32 - 1},
		}, items)
		require.ErrorIs(t, err, highread.ErrInvalidKey)

		client.Cut()
		_, err = client.GetItems(ctx, []string{"a"})
		require.ErrorIs(t, err, highread.ErrUnavailable)
		items, err = client.GetItems(ctx, []string{"a"}, highread.MissOnError())
		require.NoError(t, err)
		assert.Empty(t, items)
	})
}

func TestATokenCanBeSavedAndPassedOn(t *testing.T) {
	virtually(t, func(t *testing.T) {
		fleet, client := memoryFleet(t)
		ctx := t.Context()
		coreSet(t, client.Client, "k", "one")
		item, err := client.GetItem(ctx, "k", highread.WithToken())
		require.NoError(t, err)
		saved, err := json.Marshal(item)
		require.NoError(t, err)

		var passed highread.Item
		require.NoError(t, json.Unmarshal(saved, &passed))
		other := fleet.NewClient()
		require.NoError(t, other.CompareAndSwap(ctx, "k", []byte("two"), 0, passed.Token))
		require.ErrorIs(t, other.CompareAndSwap(ctx, "k", []byte("three"), 0, passed.Token), highread.ErrConflict)
	})
}

func TestTokenText(t *testing.T) {
	t.Parallel()
	const golden = "1.AAAAAAAAAAEAAAAAAAAAAv__________"
	var token highread.Token
	require.NoError(t, token.UnmarshalText([]byte(golden)))
	for _, bad := range []string{"", "1.", golden[:33], golden + "A", golden[:33] + "\n", golden[:33] + "!", "2" + golden[1:]} {
		require.ErrorContains(t, token.UnmarshalText([]byte(bad)), "not a token", "%q", bad)
	}
	text, err := token.MarshalText()
	require.NoError(t, err)
	assert.Equal(t, golden, string(text))
}

func TestACASFromAnyCopyServesOneSwapAndNoticesAChangeThatWasUndone(t *testing.T) {
	virtually(t, func(t *testing.T) {
		fleet, client := memoryFleet(t)
		ctx, other := t.Context(), fleet.NewClient()
		swap := func(cas uint64) error {
			return other.CompareAndSwap(ctx, "k", []byte("A"), 0, highread.CASToken(cas))
		}
		for name, read := range map[string]func() uint64{
			"GetItem": func() uint64 {
				item, err := client.GetItem(ctx, "k", highread.WithCAS())
				require.NoError(t, err)
				return item.CAS
			},
			"GetItems": func() uint64 {
				items, err := client.GetItems(ctx, []string{"absent", "k"}, highread.WithCAS())
				require.NoError(t, err)
				return items["k"].CAS
			},
			"GetItem, with the other top bit": func() uint64 {
				item, err := client.GetItem(ctx, "k", highread.WithCAS())
				require.NoError(t, err)
				return item.CAS ^ 1<<63
			},
		} {
			coreSet(t, client.Client, "k", "A")
			for n := range 4 {
				require.NoError(t, swap(read()), "%s of copy %d", name, n)
			}
			var all []uint64
			coreEventually(t, "each copy has given its own", func() bool {
				if cas := read(); !slices.Contains(all, cas) {
					all = append(all, cas)
				}
				return len(all) == 4
			})
			_, err := client.Delete(ctx, "k")
			require.NoError(t, err)
			require.ErrorIs(t, swap(all[0]), highread.ErrMiss)
			require.NoError(t, client.Add(ctx, "k", []byte("A"), 0))
			for _, cas := range append(all, 0) {
				require.ErrorIs(t, swap(cas), highread.ErrConflict, name)
			}
		}
	})
}
