package spool

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/highread-go/memcache/internal/meta"
)

func entries(n int) (all []meta.Entry) {
	for i := range n {
		all = append(all, meta.Entry{Key: fmt.Sprintf("%0200d\n", i), CAS: uint64(i) << 40})
	}
	return all
}

func useTempDir(t *testing.T, dir string) {
	t.Setenv("TMPDIR", dir)
	t.Setenv("TMP", dir)
}

func TestEntriesComeBackInOrderAndLeaveNoFile(t *testing.T) {
	dir := t.TempDir()
	useTempDir(t, dir)
	for _, n := range []int{0, 1, batchSize, 12_000} {
		var s Spool
		want := entries(n)
		for batch := range slices.Chunk(want, 100) {
			require.NoError(t, s.Add(batch))
			require.Less(t, len(s.recent), memoryLimit)
		}
		var got []meta.Entry
		require.NoError(t, s.Replay(func(batch []meta.Entry) error {
			got = append(got, batch...)
			return nil
		}))
		assert.True(t, slices.Equal(want, got), n)
		s.Close()
		left, err := os.ReadDir(dir)
		require.NoError(t, err)
		assert.Empty(t, left)
	}
}

func TestOnlyALongListingNeedsATemporaryDirectory(t *testing.T) {
	useTempDir(t, filepath.Join(t.TempDir(), "absent"))
	var s Spool
	defer s.Close()
	assert.NoError(t, s.Add(entries(100)))
	assert.ErrorIs(t, s.Add(entries(6000)), ErrStorage)
}
