package hint

import (
	"slices"

	"github.com/cespare/xxhash/v2"

	"github.com/highread-go/memcache/internal/meta"
)

// Contents is the keys of some sealed backlogs, at four bytes each. A key whose
// hash matches by chance is doubted too. A nil one has no backlog.
type Contents struct {
	ids    []BacklogID
	hashes []uint32 // sorted, once a table has them
}

// NewContents returns those of one backlog, with no keys yet.
func NewContents(id BacklogID) *Contents { return &Contents{ids: []BacklogID{id}} }

// Add adds some keys. It never fails.
func (c *Contents) Add(entries []meta.Entry) error {
	for _, e := range entries {
		c.hashes = append(c.hashes, uint32(xxhash.Sum64String(e.Key)))
	}
	return nil
}

func (c *Contents) with(other *Contents) *Contents {
	if c == nil {
		c = new(Contents)
	}
	hashes := slices.Concat(c.hashes, other.hashes)
	slices.Sort(hashes)
	return &Contents{ids: slices.Concat(c.ids, other.ids), hashes: slices.Clone(slices.Compact(hashes))}
}

func (c *Contents) has(id BacklogID) bool { return c != nil && slices.Contains(c.ids, id) }

func (c *Contents) mayHave(key string) bool {
	_, found := slices.BinarySearch(c.hashes, uint32(xxhash.Sum64String(key)))
	return found
}
