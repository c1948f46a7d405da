package backlog

import (
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/highread-go/memcache/internal/keys"
)

func TestGoldenSegment(t *testing.T) {
	chunk, left := encode([]string{"user:1", "k", "later"}, 8)
	assert.Equal(t, "\x06user:1\x01k", string(chunk))
	assert.Equal(t, []string{"later"}, left)
	assert.Equal(t, "~hr~backlog3.00000000000000ab~hr~hints1", keys.Backlog(0xab))
	assert.Equal(t, "~hr~backlog3.12.00000000000000ab~hr~hints1", keys.Segment(0xab, 12))
}

func FuzzParseSegment(f *testing.F) {
	for _, seed := range []string{"\x06user:1\x01k", "\x06user", "\x00", "\x03a b"} {
		f.Add([]byte(seed))
	}
	f.Fuzz(func(t *testing.T, segment []byte) {
		entries, err := parse(segment)
		if err != nil {
			require.ErrorIs(t, err, ErrLost)
			return
		}
		var names []string
		for _, e := range entries {
			require.NotContains(t, e.Key, " ")
			names = append(names, e.Key)
		}
		again, _ := encode(names, len(segment))
		require.Equal(t, string(segment), string(again))
	})
}
