package keys_test

import (
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/highread-go/memcache/internal/errs"
	"github.com/highread-go/memcache/internal/keys"
	"github.com/highread-go/memcache/internal/meta"
)

func firstField(key string) string {
	field, _, _ := strings.Cut(key, ":")
	return field
}

func mapKey(t *testing.T, m *keys.Mapper, key string) keys.Key {
	t.Helper()
	stored, err := m.Map(key)
	require.NoError(t, err)
	return stored
}

// A failure here means that an upgrade would lose keys. See docs/contributing/formats.md.
func TestGoldenNamesAndHashes(t *testing.T) {
	app, routed := &keys.Mapper{Namespace: "app:"}, &keys.Mapper{Namespace: "app:", Route: firstField}
	for _, golden := range []struct {
		got  keys.Key
		name string
		hash uint64
	}{
		{mapKey(t, &keys.Mapper{}, "user:1"), "user:1", 0xd9c7c4609e6080f3},
		{mapKey(t, app, "user:1"), "user:1", 0x4f48164e9e1c4f2b},
		{mapKey(t, app, "two words"), "~hr~koD8dYRZF61OtFsGvVGygeS3IhFBbq1ft6A9NrWuRHTo", 0x1b4ef4a032abec69},
		{mapKey(t, app, strings.Repeat("k", 247)), "~hr~kAA-rMmmQRd7G1IvTQYNx7xnnXUG0euD99RQFMfrhPQA", 0xe47f49e6885d555e},
		{mapKey(t, app, "~hr~hints1"), "~hr~knYjoG5KZeloAzD0cW4yDXkg1aRhE-YXm_m4YBusk9Y4", 0xc0be4f94f487364b},
		{mapKey(t, routed, "user:1"), "user:1", 0x883f112e86a87c09},
		{mapKey(t, routed, "user:two words"), "~hr~riD8RLoaofAm4BGQo5M4LbIb4QkdONf_w2TyGpurqS5s", 0x883f112e86a87c09},
		{mapKey(t, app, "user:1").Lease(), "~hr~lT0gWTp4cTytcaH2cosYJHucxLbVWMCGUKletqInIezQ", 0x4f48164e9e1c4f2b},
	} {
		assert.Equal(t, keys.Key{Name: golden.name, Hash: golden.hash}, golden.got)
	}
	assert.Equal(t, "~hr~hints1", keys.Journal)
	assert.Equal(t,
		[]string{"~hr~status2~hr~hints1", "~hr~round2.00000000000000ab~hr~hints1", "~hr~tally2.00000000000000ab~hr~hints1", "~hr~list2.00000000000000ab~hr~hints1"},
		[]string{keys.Status, keys.Round(0xab), keys.Tally(0xab), keys.List(0xab)})
}

func TestKeysThatFitAreStoredAsTheyAre(t *testing.T) {
	for _, key := range []string{"k", "café", "\xff\x80", "~hr", "a~hr~b", strings.Repeat("k", 246)} {
		assert.Equal(t, key, mapKey(t, &keys.Mapper{Namespace: "app:"}, key).Name)
	}
}

func TestEmptyAndHugeKeysAreInvalid(t *testing.T) {
	for _, key := range []string{"", strings.Repeat("k", 64<<10+1)} {
		_, err := new(keys.Mapper).Map(key)
		assert.ErrorIs(t, err, errs.ErrInvalidKey)
	}
}

func TestEveryKeyGetsASafeNameOfItsOwnThatAWalkCanPlace(t *testing.T) {
	long := strings.Repeat("k", 64<<10-1)
	all := []string{"k", long + "a", long + "b", long[:50], long[:51], long[:250], long[:251], keys.Journal, keys.Status, "other:" + keys.Journal}
	for b := range 256 {
		all = append(all, string([]byte{'k', byte(b)}))
	}
	for _, m := range []*keys.Mapper{{}, {Namespace: long[:200]}, {Namespace: "app:", Route: firstField}} {
		seen := map[string]bool{keys.Journal: true, keys.Status: true}
		for _, key := range append(all, mapKey(t, m, "k ").Name) {
			stored := mapKey(t, m, key)
			assert.True(t, meta.ValidKey(m.Namespace+stored.Name), "%.40q", key)
			assert.False(t, seen[stored.Name], "%.40q", key)
			seen[stored.Name] = true
			walked, _ := m.FromName(stored.Name)
			assert.Equal(t, stored, walked, "%.40q", key)
		}
	}
}

func TestAWalkPassesOverWhatIsNotAUsersKey(t *testing.T) {
	lease := keys.Key{Name: "k"}.Lease().Name
	for _, name := range []string{"", "a b", keys.Journal, "nested:" + keys.Journal, keys.Status, lease, "~hr~r!", "~hr~rAAAA"} {
		_, ok := new(keys.Mapper).FromName(name)
		assert.False(t, ok, name)
	}
}

func TestANamespaceMustBeSafeAndLeaveRoomForADigest(t *testing.T) {
	for _, namespace := range []string{"", "app:", strings.Repeat("n", 200)} {
		assert.NoError(t, (&keys.Mapper{Namespace: namespace}).Validate())
	}
	for _, namespace := range []string{"a b", "a\r\n", "\x7f", strings.Repeat("n", 201)} {
		assert.ErrorIs(t, (&keys.Mapper{Namespace: namespace}).Validate(), errs.ErrInvalidKey)
	}
}
