package highread_test

import (
	"encoding/json"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/highread-go/memcache/highread"
)

func TestGetItemsReturnsFlags(t *testing.T) {
	t.Parallel()
	_, client := coreFleet(t)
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
}

func TestATokenCanBeSavedAndPassedOn(t *testing.T) {
	t.Parallel()
	fleet, client := coreFleet(t)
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
