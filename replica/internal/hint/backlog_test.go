package hint

import (
	"slices"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestGoldenBacklogIsAHintAboutEveryKey(t *testing.T) {
	for writer, want := range map[string]struct {
		Backlog
		Doubt
	}{
		"\x42\x33\x04\x08\x0c\x10\x14\x18": {Backlog{ID: 0x010203040506}, Missed},
		"\x42\x33\x04\x08\x0c\x10\x14\x1b": {Backlog{ID: 0x010203040506, Sealed: true}, Void},
	} {
		var j Journal
		j.Renew(Group{Server: 7, Doubt: want.Doubt}, want.Backlog)
		stored := j.Encode()
		assert.Equal(t, "A\x00\x00\x00\x00\x00\x00\x00\x07"+writer+"\x01", string(stored[12:]))
		parsed, err := Parse(stored)
		require.NoError(t, err)
		assert.Equal(t, want.Backlog, parsed.Records[0].Backlog())
		assert.Equal(t, want.Doubt, parsed.Records[0].Doubt())
	}
}

func TestBacklogsAreKeptApartUntilTheyAreAbandoned(t *testing.T) {
	var j Journal
	g := Group{Server: 1, Doubt: Missed}
	j.Renew(g, Backlog{ID: 1})
	require.True(t, j.Seal(1))
	require.False(t, j.Seal(1))
	j.Renew(g, Backlog{ID: 2})
	j.Dedupe()
	require.Len(t, j.Records, 2)
	assert.EqualValues(t, 2, j.Records[0].Ordinal, "a round that began before the seal must not cover it")
	assert.Equal(t, Part{Open: 2, Ordinal: 3}, j.Outline()[g])

	require.True(t, j.Abandon(1) && j.Abandon(2))
	assert.Equal(t, []Record{{Server: 1, Writer: several, Ordinal: 3}}, j.Records)
}

func TestTheLargestGroupsSpillAndSoDoThoseThatAreOpenOrOverdue(t *testing.T) {
	o := Outline{
		{Server: 1}: {KeyBytes: 10}, {Server: 2}: {KeyBytes: 60}, {Server: 3}: {KeyBytes: 70},
		{Server: 4}: {KeyBytes: 1, Open: 9}, {Server: 5}: {KeyBytes: 2}, {Server: 6}: {Open: 8},
	}
	var servers []uint64
	for _, g := range o.Spills(100, func(g Group) bool { return g.Server == 5 }) {
		servers = append(servers, g.Server)
	}
	slices.Sort(servers)
	assert.Equal(t, []uint64{3, 4, 5}, servers)
}
