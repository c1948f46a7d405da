package sweep

import (
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/highread-go/memcache/internal/keys"
	"github.com/highread-go/memcache/internal/meta"
	"github.com/highread-go/memcache/internal/spool"
)

func listing(t *testing.T, names ...string) *spool.Spool {
	listed := new(spool.Spool)
	t.Cleanup(listed.Close)
	for _, name := range names {
		require.NoError(t, listed.Add([]meta.Entry{{Key: name}}))
	}
	return listed
}

func TestAClientsOwnRecordsHideNoneOfItsKeys(t *testing.T) {
	found, err := nestedIn(listing(t, "user:1", keys.Journal, keys.Status, keys.List(1), keys.Round(1), keys.Tally(1)), nil)
	require.NoError(t, err)
	assert.Empty(t, found)
	assert.False(t, found.Has("user:1"))
}

func TestTheKeysOfALongerNamespaceAreKnownByItsRecordsOnAnyServer(t *testing.T) {
	found, err := nestedIn(listing(t, "2:user:1", "2:"+keys.Journal, "3:user:1"), nil)
	require.NoError(t, err)
	found, err = nestedIn(listing(t, "e"+keys.Status, keys.Journal), found)
	require.NoError(t, err)
	for name, want := range map[string]bool{
		"2:user:1": true, "2:~hr~kdigest": true, "ex": true,
		"3:user:1": false, "2": false, "2x": false, "x2:user": false, "": false,
		"2:": false, "e": false, // no key is empty, so these are ours
	} {
		assert.Equal(t, want, found.Has(name), "%q", name)
	}
}
