package read

import (
	"io"
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/highread-go/memcache/internal/meta"
	"github.com/highread-go/memcache/internal/model"
	"github.com/highread-go/memcache/internal/pipe"
	"github.com/highread-go/memcache/replica/internal/hint"
	"github.com/highread-go/memcache/replica/internal/layout"
	"github.com/highread-go/memcache/replica/internal/server"
)

func TestADoubtedCopyIsAHitOnlyIfItIsVouchedForOrAllAgree(t *testing.T) {
	const cas = 9
	holding := func(value string, flags uint32) *pipe.Call {
		return &pipe.Call{Reply: meta.Reply{Status: meta.OK, Value: []byte(value), Flags: flags, CAS: cas, TTL: meta.NoExpiry}}
	}
	type standings = [layout.MaxCopies]hint.Standing
	var (
		x, y, gone   = holding("x", 0), holding("y", 0), holding("", model.Tombstone)
		miss, failed = &pipe.Call{Reply: meta.Reply{Status: meta.NotFound}}, &pipe.Call{Err: io.EOF}
		missed, void = hint.Standing{Doubt: hint.Missed}, hint.Standing{Doubt: hint.Void}
		vouched      = hint.Standing{Doubt: hint.Void, Vouched: cas}
		overtaken    = hint.Standing{Doubt: hint.Missed, Vouched: cas - 1}
		allMissed    = standings{missed, missed, missed}
	)
	for name, c := range map[string]struct {
		standings standings
		calls     layout.Calls
		writeOnly layout.Mask
		want      layout.Mask // any of these will do
	}{
		"all missed writes, and are equal":   {allMissed, layout.Calls{x, x, x}, 0, 0b111},
		"one differs":                        {allMissed, layout.Calls{x, x, y}, 0, 0},
		"one may have taken a delete":        {allMissed, layout.Calls{x, miss, x}, 0, 0},
		"one is being deleted":               {allMissed, layout.Calls{x, x, gone}, 0, 0},
		"one is down":                        {allMissed, layout.Calls{x, x, nil}, 0, 0},
		"one failed":                         {allMissed, layout.Calls{failed, x, x}, 0, 0},
		"all are empty":                      {allMissed, layout.Calls{miss, gone, miss}, 0, 0},
		"the last write may be on none":      {standings{missed, missed, void}, layout.Calls{x, x, x}, 0, 0},
		"this client wrote one":              {standings{void, vouched, void}, layout.Calls{x, y, x}, 0, 0b010},
		"something has landed on that since": {standings{missed, overtaken, missed}, layout.Calls{x, y, x}, 0, 0},
		"what it wrote is a marker":          {standings{void, vouched, void}, layout.Calls{x, gone, x}, 0, 0},
		"a hint has gone meanwhile":          {standings{void, void, {}}, layout.Calls{x, x, y}, 0, 0b100},
		"a write-only copy is never read":    {standings{missed, missed, {}}, layout.Calls{x, x, y}, 0b100, 0},
		"though it has a vote":               {allMissed, layout.Calls{x, x, x}, 0b101, 0b010},
	} {
		compared := comparison{copies: layout.Copies{N: 3}, standings: c.standings, calls: c.calls}
		for i := range compared.copies.N {
			if compared.copies.At[i] = (&layout.Member{Server: new(server.Server)}); c.writeOnly.Has(i) {
				compared.copies.At[i].Tier = layout.Never
			}
		}
		if got := compared.hit(); c.want == 0 {
			assert.Equal(t, -1, got, name)
		} else {
			assert.True(t, got >= 0 && c.want.Has(got), "%s: got %d", name, got)
		}
	}
}
