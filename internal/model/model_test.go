package model_test

import (
	"io"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/highread-go/memcache/cluster"
	"github.com/highread-go/memcache/internal/meta"
	"github.com/highread-go/memcache/internal/model"
)

// A failure here means that old and new clients would misread each other. See docs/contributing/formats.md.
func TestGoldenMarkers(t *testing.T) {
	assert.Equal(t,
		[]uint32{0x68724d00, 0x68724d01, 0x68724d02, 0x68724d03, 0x68724d04},
		[]uint32{model.Claim, model.Tombstone, model.Lease, model.Stale, model.NotFound})
	for flags := uint32(0x68724cfe); flags < 0x68724d0a; flags++ {
		assert.Equal(t, flags >= 0x68724d00 && flags <= 0x68724d07, model.IsMarker(flags), "%#x", flags)
		assert.Equal(t, flags >= 0x68724d00 && flags <= 0x68724d02, model.IsTransient(flags), "%#x", flags)
	}
	assert.Equal(t, "S\x01\x02\x03\x04old", string((&model.Item{Flags: 0x01020304, Value: []byte("old")}).WrapStale()))
}

func TestGoldenDigest(t *testing.T) {
	assert.Equal(t, uint64(0x7b8d514817da6b08), model.Token{Server: 1, Boot: 2, CAS: 3}.Digest())
}

func TestAStaleMarkerGivesBackItsItem(t *testing.T) {
	for _, value := range []string{"", "old"} {
		want := model.Item{Flags: 7, Value: []byte(value), TTL: 60}
		got, ok := (&model.Item{Flags: model.Stale, Value: want.WrapStale(), TTL: 60}).UnwrapStale()
		require.True(t, ok)
		assert.Equal(t, want, got)
	}
	for value, flags := range map[string]uint32{"S1234": 0, "S123": model.Stale, "X1234": model.Stale} {
		_, ok := (&model.Item{Flags: flags, Value: []byte(value)}).UnwrapStale()
		assert.False(t, ok, value)
	}
}

func TestACopyNeitherOutlivesItsSourceNorLosesItsExpiry(t *testing.T) {
	for ttl, want := range map[int64]meta.Expiry{meta.NoExpiry: 0, 0: 1, 1: 1, 2: 1, 60: 59} {
		it := model.Item{TTL: ttl}
		assert.Equal(t, want, it.Expiry(), "TTL %d", ttl)
		assert.Equal(t, ttl == 0 || ttl == 1, it.Expiring(), "TTL %d", ttl)
	}
	const fortyDays = 40 * 24 * 60 * 60
	assert.InDelta(t, time.Now().Unix()+fortyDays, int64((&model.Item{TTL: fortyDays}).Expiry()), 60, "a long TTL becomes a date again")
}

func TestTombstonesAndNegativeExpiriesDelete(t *testing.T) {
	assert.True(t, model.Deletion.Deletes())
	assert.True(t, (&model.Edit{Op: meta.Set, Expiry: -1}).Deletes())
	assert.False(t, (&model.Edit{Op: meta.Set}).Deletes())
	assert.False(t, (&model.Edit{Op: meta.Append, Expiry: -1}).Deletes())
}

func TestJudgeComparesTrustedCopiesWithTheFirstThatHasAValue(t *testing.T) {
	has := func(value string, flags uint32, ttl int64) model.Copy {
		return model.Copy{Found: true, Item: model.Item{Value: []byte(value), Flags: flags, TTL: ttl}}
	}
	for name, tc := range map[string]struct {
		copies             []model.Copy
		missing, differing int // the number of the copy, or zero
	}{
		"absent":           {copies: []model.Copy{{}, {}}},
		"TTLs close":       {copies: []model.Copy{has("v", 0, 60), has("v", 0, 55)}},
		"expiring":         {copies: []model.Copy{has("v", 0, 5), {}}},
		"hinted or failed": {copies: []model.Copy{has("v", 0, 60), {Hinted: true}, {Err: io.EOF}}},
		"empty leader":     {copies: []model.Copy{{}, has("v", 0, -1), has("w", 0, -1)}, missing: 1, differing: 3},
		"flags":            {copies: []model.Copy{has("v", 0, 60), has("v", 1, 60)}, differing: 2},
		"TTLs apart":       {copies: []model.Copy{has("v", 0, 60), has("v", 0, 66)}, differing: 2},
		"one never ends":   {copies: []model.Copy{has("v", 0, 2), has("v", 0, -1)}, differing: 2},
	} {
		var want model.Verdict
		for i := range tc.copies {
			tc.copies[i].Server.Number = i + 1
		}
		if tc.missing != 0 {
			want.Missing = []cluster.ID{{Number: tc.missing}}
		}
		if tc.differing != 0 {
			want.Differing = []cluster.ID{{Number: tc.differing}}
		}
		got := model.Judge(tc.copies)
		assert.Equal(t, want, got, name)
		assert.Equal(t, tc.missing+tc.differing == 0, got.Agree(), name)
	}
}
