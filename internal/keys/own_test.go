package keys_test

import (
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/highread-go/memcache/internal/keys"
	"github.com/highread-go/memcache/internal/meta"
)

var records = []string{keys.Journal, keys.Status, keys.List(0xab), keys.Round(0xab), keys.Tally(0xfedcba9876543210)}

// A failure here means that clients would not find each other's records. See docs/contributing/formats.md.
func TestGoldenNamesOfRecords(t *testing.T) {
	assert.Equal(t, []string{
		"~hr~hints1",
		"~hr~status2~hr~hints1",
		"~hr~list2.00000000000000ab~hr~hints1",
		"~hr~round2.00000000000000ab~hr~hints1",
		"~hr~tally2.fedcba9876543210~hr~hints1",
	}, records)
}

func TestRecordsFitEveryNamespaceAndAreNoUsersKey(t *testing.T) {
	m := new(keys.Mapper)
	for _, record := range records {
		assert.True(t, meta.ValidKey(strings.Repeat("n", 200)+record), record)
		for _, name := range []string{record, "longer:" + record} {
			_, ours := m.FromName(name)
			assert.False(t, ours, name)
			assert.NotEqual(t, name, mapKey(t, m, name).Name)
		}
	}
}

func TestOnlyTheRecordsOfALongerNamespaceRevealIt(t *testing.T) {
	for _, record := range records {
		for _, added := range []string{"", "2", ":eu:", "~"} {
			prefix, ok := keys.Nested(added + record)
			assert.Equal(t, added, prefix, record)
			assert.Equal(t, added != "", ok, added+record)
		}
	}
	m := new(keys.Mapper)
	for _, key := range []string{"user:1", "2~hr~k", "2" + keys.Journal, "2" + keys.Journal + "x", "two words"} {
		_, ok := keys.Nested(mapKey(t, m, key).Name)
		assert.False(t, ok, key)
	}
}
