package lists

import (
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/highread-go/memcache/cluster"
	"github.com/highread-go/memcache/internal/keys"
	"github.com/highread-go/memcache/internal/model"
	"github.com/highread-go/memcache/replica/internal/env"
	"github.com/highread-go/memcache/replica/internal/layout"
	"github.com/highread-go/memcache/replica/internal/peers"
	"github.com/highread-go/memcache/replica/internal/server"
)

// membersOf reads a list such as "a1 a2 / b1 b2".
func membersOf(list string) (members []model.Member) {
	for side, names := range strings.Split(list, "/") {
		for _, name := range strings.Fields(names) {
			members = append(members, model.Member{
				Server: cluster.Server{Name: name, Network: "tcp", Addr: name + ":1", Weight: 1},
				ID:     cluster.ID{Cluster: []cluster.Name{cluster.Alpha, cluster.Beta}[side], Name: name, Addr: name + ":1"},
			})
		}
	}
	return members
}

// layoutOf returns a layout whose servers are never dialled.
func layoutOf(list string) *layout.Layout {
	e := env.New(model.Options{})
	return new(layout.Layout).Next(membersOf(list), "", func(m model.Member) *server.Server { return server.New(e, m, nil) })
}

// beside returns a list that is in use, as a client with the layout own holds it.
func beside(own *layout.Layout, list string) Other {
	ours, theirs := peers.NewRoster(own, nil).List, peers.NewRoster(layoutOf(list), nil).List
	other := Other{
		list: theirs, fingerprint: theirs.Fingerprint, first: theirs.Fingerprint < ours.Fingerprint,
		inUse: true, narrows: map[*server.Server]bool{},
	}
	for _, s := range own.Servers {
		other.narrows[s] = ours.MayGain(s.Hash, theirs)
	}
	return other
}

func namesIn(c *layout.Copies, set layout.Mask) (names []string) {
	for i, m := range c.All() {
		if set.Has(i) {
			names = append(names, m.Config.Name)
		}
	}
	return names
}

func TestWhichCopiesOtherListsKeepOutOfUse(t *testing.T) {
	own := layoutOf("a1 a2 / b1 b2")
	using := func(list string) Other { return beside(own, list) }
	retired := func(list string) Other {
		other := using(list)
		other.inUse = false
		return other
	}
	leaving := using("x / y")
	leaving.leaving = true
	lost := func(list string) Other {
		other := retired(list)
		other.list = nil
		return other
	}
	for name, c := range map[string]struct {
		others Others
		want   string
	}{
		"a list that lacks a server":                {Others{using("a1 a2 / b1")}, "b2"},
		"swapped clusters":                          {Others{using("b1 b2 / a1 a2")}, ""},
		"two lists add up":                          {Others{using("a1 a2 / b1"), retired("a2 / b1 b2")}, "a1 b2"},
		"one that shares no copy is ignored":        {Others{using("x / y"), using("a1 a2 / b1")}, "b2"},
		"so are two that together leave none":       {Others{using("a1 a2 / y"), using("x / b1 b2")}, ""},
		"a retired list never yields":               {Others{retired("x / y")}, "a1 a2 b1 b2"},
		"it holds when a list in use has to":        {Others{retired("a1 a2 / y"), using("x / b1 b2")}, "b1 b2"},
		"nor does the client's own last list":       {Others{leaving}, "a1 a2 b1 b2"},
		"a lost list leaves doubt where it is held": {Others{lost("a1 / b1")}, "a2? b2?"},
		"even if that is everywhere":                {Others{lost("x / y")}, "a1? a2? b1? b2?"},
	} {
		for hash := range uint64(4) {
			copies := own.Locate(hash)
			passed, unsure := c.others.Unshared(&copies, hash)
			got := namesIn(&copies, passed)
			for _, server := range namesIn(&copies, unsure) {
				got = append(got, server+"?")
			}
			assert.ElementsMatch(t, strings.Fields(c.want), got, name)
		}
	}
}

func TestClientsOfTwoListsUseTheCopiesThatBothWriteAndInOneOrder(t *testing.T) {
	const usual = "a1 a2 a3 / b1 b2 b3"
	r := rand.New(rand.NewPCG(1, 2))
	for _, changed := range []string{
		"a1 a2 a3 / b1 b2", "a1 a2 a3 a4 / b1 b2 b3", "a1 a2 a3 / c1 c2 c3", "b1 b2 b3 / a1 a2 a3", "a1 a2 / a3 b1 b2 b3", "a1 a2 a3",
	} {
		layouts := [2]*layout.Layout{layoutOf(usual), layoutOf(changed)}
		clients := [2]Others{{beside(layouts[0], changed)}, {beside(layouts[1], usual)}}
		for range 200 {
			key := keys.Key{Hash: r.Uint64()}
			var written, used [2][]string
			for i, l := range layouts {
				copies := l.Locate(key.Hash)
				written[i] = namesIn(&copies, copies.Every())
				clients[i].Order(&copies, key.Hash)
				require.ElementsMatch(t, written[i], namesIn(&copies, copies.Every()))
				passed, _ := clients[i].Unshared(&copies, key.Hash)
				used[i] = namesIn(&copies, ^passed)
			}
			shared := slices.DeleteFunc(written[0], func(name string) bool { return !slices.Contains(written[1], name) })
			require.ElementsMatch(t, shared, used[0], changed)
			require.Equal(t, used[0], used[1], changed)
		}
	}
}

func TestAListThatNoStatusNamesHasNoSayInTheOrder(t *testing.T) {
	own := layoutOf("a1 a2 / b1 b2")
	swapped := beside(own, "b1 b2 / a1 a2")
	swapped.first, swapped.inUse, swapped.narrows = true, false, nil
	copies := own.Locate(1)
	Others{swapped}.Order(&copies, 1)
	assert.Equal(t, own.Locate(1), copies)
}
