package layout_test

import (
	"io"
	"math/rand/v2"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/highread-go/memcache/cluster"
	"github.com/highread-go/memcache/internal/errs"
	"github.com/highread-go/memcache/internal/meta"
	"github.com/highread-go/memcache/internal/model"
	"github.com/highread-go/memcache/internal/pipe"
	"github.com/highread-go/memcache/replica/internal/env"
	"github.com/highread-go/memcache/replica/internal/layout"
	"github.com/highread-go/memcache/replica/internal/server"
)

// members puts the names that begin with b in beta, and the rest in alpha.
func members(names string) (all []model.Member) {
	for _, name := range strings.Fields(names) {
		id := cluster.ID{Cluster: cluster.Alpha, Name: name, Addr: name}
		if name[0] == 'b' {
			id.Cluster = cluster.Beta
		}
		all = append(all, model.Member{Server: cluster.Server{Name: name, Addr: name, Weight: 1}, ID: id})
	}
	return all
}

// add makes a server that is never dialled.
func add(m model.Member) *server.Server { return server.New(env.New(model.Options{}), m, nil) }

func build(all []model.Member) *layout.Layout { return new(layout.Layout).Next(all, "", add) }

func TestCopiesAlternateBetweenTheClustersFromTheOneThatTheHashPicks(t *testing.T) {
	r := rand.New(rand.NewPCG(1, 2))
	for names, want := range map[string][2]string{ // for even and odd hashes
		"b1 a1 a2 b2 a3 b3": {"abab", "baba"},
		"a1 b1 b2 b3":       {"abb", "bab"},
		"a1 b1":             {"ab", "ba"},
		"a1 a2 a3":          {"aa", "aa"},
		"":                  {"", ""},
	} {
		l := build(members(names))
		for range 50 {
			hash, clusters := r.Uint64(), ""
			copies := l.Locate(hash)
			for i, m := range copies.All() {
				clusters += m.Config.Name[:1]
				require.Equal(t, i, copies.Index(m.Server), "a server holds two copies")
				require.Same(t, m, l.Members[m.Index])
				require.Same(t, m, l.Named(m.Hash))
			}
			require.Equal(t, want[hash&1], clusters, names)
			require.Equal(t, len(clusters), copies.Every().Count())
		}
	}
}

func TestAServerKeepsItsStateWhileItsNameAndAddressStay(t *testing.T) {
	old, list := build(members("a1 a2 a3 b1")), members("a1 a2 a4 b1")
	list[0].Weight, list[0].ID.Cluster = 5, cluster.Beta
	list[1].Addr = "elsewhere"
	next := old.Next(list, "", add)
	for i, want := range []bool{true, false, false, true} {
		assert.Equal(t, want, next.Has(old.Servers[i]), old.Members[i].Config.Name)
	}
	assert.Equal(t, []int{2, 2}, []int{next.Size(0), next.Size(1)})
	assert.Equal(t, []int{3, 1}, []int{old.Size(0), old.Size(1)}, "calls may still be using the old layout")
	assert.Equal(t, 1, old.Members[0].Config.Weight)
}

func TestRolesAndPreferenceDecideHowWillinglyAServerIsRead(t *testing.T) {
	list := members("a1 a2 a3 a4 a5 b1")
	list[1].Role, list[2].Role, list[3].Role, list[4].Role = model.Fallback, model.WriteOnly, model.Parked, model.Off
	for prefer, want := range map[cluster.Name][]layout.Tier{
		"":            {layout.Preferred, layout.Fallback, layout.Never, layout.Never, layout.Preferred},
		cluster.Alpha: {layout.Preferred, layout.Fallback, layout.Never, layout.Never, layout.Other},
		cluster.Beta:  {layout.Other, layout.Fallback, layout.Never, layout.Never, layout.Preferred},
	} {
		var tiers []layout.Tier
		for _, m := range new(layout.Layout).Next(list, prefer, add).Members {
			tiers = append(tiers, m.Tier)
			assert.Equal(t, m.Role != model.Parked, m.Usable())
		}
		assert.Equal(t, want, tiers, "prefer %q", prefer)
	}
}

func TestCopiesAreUnanimousOnlyIfEveryOneAnswersAlike(t *testing.T) {
	holding := func(value string, flags uint32) *pipe.Call {
		return &pipe.Call{Reply: meta.Reply{Status: meta.OK, Value: []byte(value), Flags: flags, TTL: meta.NoExpiry}}
	}
	value, miss := holding("v", 0), &pipe.Call{Reply: meta.Reply{Status: meta.NotFound}}
	copies := build(members("a1 a2 b1")).Locate(0)
	for name, c := range map[string]struct {
		calls layout.Calls
		want  bool
	}{
		"equal":                    {layout.Calls{value, value, value}, true},
		"absent":                   {layout.Calls{miss, holding("", model.Tombstone), miss}, true},
		"another value":            {layout.Calls{value, value, holding("w", 0)}, false},
		"other flags":              {layout.Calls{value, holding("v", 1), value}, false},
		"an empty value is a hit":  {layout.Calls{miss, miss, holding("", 0)}, false},
		"one was not asked":        {layout.Calls{value, value, nil}, false},
		"a failure is not absence": {layout.Calls{miss, miss, {Err: io.EOF}}, false},
	} {
		assert.Equal(t, c.want, copies.Unanimous(&c.calls), name)
	}
}

func TestUnavailableSaysWhatIsWrongWithEachCopy(t *testing.T) {
	list, e := members("a1 a2 b1"), env.New(model.Options{})
	list[1].Role, list[2].Role = model.Parked, model.WriteOnly
	l := build(list)
	copies := l.Locate(0)
	var failures [layout.MaxCopies]error
	failures[copies.Index(l.Servers[0])] = io.EOF

	err := copies.Unavailable(e, &failures)
	assert.ErrorIs(t, err, errs.ErrUnavailable)
	assert.ErrorIs(t, err, io.EOF)
	for _, want := range []string{"(a1): EOF", "(a2): set down", "(b1): write-only"} {
		assert.ErrorContains(t, err, want)
	}
	e.Stop()
	assert.ErrorIs(t, copies.Unavailable(e, &failures), errs.ErrClosed)
}
