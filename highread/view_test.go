package highread_test

import (
	"context"
	"encoding/hex"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/highread-go/memcache/highread"
	"github.com/highread-go/memcache/highread/highreadtest"
)

type viewUser struct {
	Name string
	Age  int
}

type viewOrder struct{ Total float64 }

var viewAda = viewUser{"Ada", 36}

func loadViewAda(context.Context) (viewUser, error) { return viewAda, nil }

func checkViewStores[T any](t *testing.T, client *highread.Client, codec highread.Codec[T], value T, stored string, flags uint32) {
	t.Helper()
	view := highread.NewView(client, codec)
	require.NoError(t, view.Set(t.Context(), "key", value, 0, highread.WithFlags(99)))
	got, err := view.Get(t.Context(), "key")
	require.NoError(t, err)
	assert.Equal(t, value, got)
	item, err := client.GetItem(t.Context(), "key")
	require.NoError(t, err)
	assert.Equal(t, stored, string(item.Value))
	assert.Equal(t, flags, item.Flags)
}

func TestViewCodecsStoreTheirDocumentedBytesAndFlags(t *testing.T) {
	virtually(t, func(t *testing.T) {
		_, client := memoryFleet(t)
		checkViewStores(t, client.Client, highread.Bytes(), []byte{0, 255}, "\x00\xff", 0)
		checkViewStores(t, client.Client, highread.String(), "héllo", "héllo", 0)
		checkViewStores(t, client.Client, highread.String(), "", "", 0)
		checkViewStores(t, client.Client, highread.JSON[viewUser](), viewAda, `{"Name":"Ada","Age":36}`, 0)
		checkViewStores(t, client.Client, highread.Gob[string](), "hi", "\x05\x0c\x00\x02hi", 0x100)
	})
}

func TestGobCodecReadsAStructStoredEarlier(t *testing.T) {
	// Gob numbers a process's types as it meets them, so only reading can be pinned.
	stored, err := hex.DecodeString("267f03010108766965775573657201ff8000010201044e616d65010c00010341676501040000000aff800103416461014800")
	require.NoError(t, err)
	got, err := highread.Gob[viewUser]().Decode(stored, 0x100)
	require.NoError(t, err)
	assert.Equal(t, viewAda, got)
}

func TestViewWritesAndReadsLikeTheClient(t *testing.T) {
	virtually(t, func(t *testing.T) {
		_, client := memoryFleet(t)
		ctx, users := t.Context(), highread.NewView(client.Client, highread.Gob[viewUser]())
		_, err := users.Get(ctx, "a")
		assert.ErrorIs(t, err, highread.ErrMiss)
		assert.ErrorIs(t, users.Replace(ctx, "a", viewAda, 0), highread.ErrNotStored)
		require.NoError(t, users.Add(ctx, "a", viewUser{Name: "first"}, 0))
		assert.ErrorIs(t, users.Add(ctx, "a", viewAda, 0), highread.ErrNotStored)
		require.NoError(t, users.Replace(ctx, "a", viewAda, 0))
		for _, key := range []string{"a", "b"} {
			require.NoError(t, users.Update(ctx, key, 0, func(u viewUser, found bool) (viewUser, error) {
				assert.Equal(t, key == "a", found)
				u.Age++
				return u, nil
			}))
		}
		assert.Same(t, errSourceDown, users.Update(ctx, "a", 0, func(viewUser, bool) (viewUser, error) { return viewUser{}, errSourceDown }))
		got, err := users.GetMulti(ctx, []string{"a", "b", "c"})
		require.NoError(t, err)
		assert.Equal(t, map[string]viewUser{"a": {"Ada", 37}, "b": {Age: 1}}, got)
	})
}

func TestViewRefusesAWrongOrCorruptValueAndFetchReloadsIt(t *testing.T) {
	t.Parallel()
	asJSON, asGob := highread.JSON[viewUser](), highread.Gob[viewUser]()
	order, _, err := highread.Gob[viewOrder]().Encode(viewOrder{1})
	require.NoError(t, err)
	for name, c := range map[string]struct {
		codec  highread.Codec[viewUser]
		stored string
		flags  uint32
	}{
		"JSON of another struct": {asJSON, `{"Total":1}`, 0},
		"JSON of another kind":   {asJSON, `[1]`, 0},
		"JSON cut short":         {asJSON, `{"Name":"A`, 0},
		"JSON with more after":   {asJSON, `{"Name":"A"}{}`, 0},
		"JSON with other flags":  {asJSON, `{"Name":"A"}`, 1},
		"an empty value":         {asJSON, ``, 0},
		"gob of another struct":  {asGob, string(order), 0x100},
		"gob cut short":          {asGob, string(order[:9]), 0x100},
		"JSON read as gob":       {asGob, `{"Name":"A"}`, 0},
	} {
		virtualCase(t, name, func(t *testing.T) {
			hidden, hook := hiddenErrorFeed()
			_, client := memoryFleet(t, highreadtest.Configure(hook))
			ctx, users := t.Context(), highread.NewView(client.Client, c.codec)
			require.NoError(t, client.Set(ctx, name, []byte(c.stored), 0, highread.WithFlags(c.flags)))
			got, err := users.Get(ctx, name)
			assert.ErrorIs(t, err, highread.ErrDecode)
			assert.ErrorContains(t, err, "viewUser")
			assert.Zero(t, got)
			assert.ErrorIs(t, users.Update(ctx, name, 0, func(u viewUser, _ bool) (viewUser, error) { return u, nil }), highread.ErrDecode)

			got, err = users.Fetch(ctx, name, 0, loadViewAda)
			require.NoError(t, err)
			assert.Equal(t, viewAda, got)
			assert.ErrorIs(t, patternReceive(t, hidden).Err, highread.ErrDecode)
			got, err = users.Get(ctx, name)
			require.NoError(t, err)
			assert.Equal(t, viewAda, got)
		})
	}
}

func TestViewBatchesSingleOutTheCorruptKey(t *testing.T) {
	virtually(t, func(t *testing.T) {
		_, client := memoryFleet(t)
		ctx, users := t.Context(), highread.NewView(client.Client, highread.JSON[viewUser]())
		require.NoError(t, users.Set(ctx, "good", viewAda, 0))
		require.NoError(t, client.Set(ctx, "bad", []byte("{"), 0))
		keys := []string{"good", "bad", "absent"}

		got, err := users.GetMulti(ctx, keys)
		assert.Equal(t, map[string]viewUser{"good": viewAda}, got)
		var failed highread.KeyErrors
		require.ErrorAs(t, err, &failed)
		assert.Len(t, failed, 1)
		assert.ErrorIs(t, failed["bad"], highread.ErrDecode)

		want := map[string]viewUser{"good": viewAda, "bad": {Name: "b"}, "absent": {Name: "a"}}
		got, err = users.FetchMulti(ctx, keys, 0, func(_ context.Context, missing []string) (map[string]viewUser, error) {
			assert.Equal(t, []string{"absent", "bad"}, missing)
			return want, nil
		})
		require.NoError(t, err)
		assert.Equal(t, want, got)
		got, err = users.GetMulti(ctx, keys)
		require.NoError(t, err)
		assert.Equal(t, want, got)
	})
}

func TestViewServesAStaleValueWithItsOwnFlags(t *testing.T) {
	virtually(t, func(t *testing.T) {
		_, client := memoryFleet(t)
		users := highread.NewView(client.Client, highread.Gob[viewUser]())
		require.NoError(t, users.Set(t.Context(), "key", viewUser{Name: "old"}, 0))
		require.NoError(t, client.Invalidate(t.Context(), "key"))
		got, err := users.Fetch(t.Context(), "key", 0, loadViewAda, highread.ServeStale())
		require.NoError(t, err)
		assert.Equal(t, "old", got.Name)
	})
}

type markerFlagsCodec struct{ highread.Codec[string] }

func (markerFlagsCodec) Encode(string) ([]byte, uint32, error) { return nil, 0x68724d02, nil }

func checkViewCannotEncode[T any](t *testing.T, client *highread.Client, codec highread.Codec[T], value T) {
	t.Helper()
	view := highread.NewView(client, codec)
	assert.ErrorContains(t, view.Set(t.Context(), "key", value, 0), "cannot encode")
	_, err := view.Fetch(t.Context(), "key", 0, func(context.Context) (T, error) { return value, nil })
	assert.ErrorContains(t, err, "cannot encode")
	_, err = view.FetchMulti(t.Context(), []string{"key"}, 0, func(context.Context, []string) (map[string]T, error) {
		return map[string]T{"key": value}, nil
	})
	assert.ErrorContains(t, err, "cannot encode")
	_, err = client.Get(t.Context(), "key")
	assert.ErrorIs(t, err, highread.ErrMiss)
}

func TestViewStoresNothingThatItCannotEncode(t *testing.T) {
	virtually(t, func(t *testing.T) {
		_, client := memoryFleet(t)
		checkViewCannotEncode(t, client.Client, highread.JSON[chan time.Time](), nil)
		checkViewCannotEncode(t, client.Client, highread.Gob[*viewUser](), nil)
		checkViewCannotEncode[string](t, client.Client, markerFlagsCodec{highread.String()}, "value")
	})
}
