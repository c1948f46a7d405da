package status_test

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/cespare/xxhash/v2"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/highread-go/memcache/cluster"
	"github.com/highread-go/memcache/internal/model"
	"github.com/highread-go/memcache/replica/internal/env"
	"github.com/highread-go/memcache/replica/internal/layout"
	"github.com/highread-go/memcache/replica/internal/server"
	"github.com/highread-go/memcache/replica/internal/status"
)

func listOf(t *testing.T, alpha, beta string) *status.List {
	t.Helper()
	a, err := cluster.Parse(alpha)
	require.NoError(t, err)
	b, err := cluster.Parse(beta)
	require.NoError(t, err)
	return status.NewList(a, b)
}

// A draft gives each of some servers a cluster and a weight. Weight zero leaves it out.
type draft [9]struct{ side, weight int }

func randomDraft(r *rand.Rand) (d draft) {
	for range 2 * len(d) {
		d.change(r)
	}
	return d
}

// change adds, removes, moves or reweights one server.
func (d *draft) change(r *rand.Rand) {
	s := &d[r.IntN(len(d))]
	s.side, s.weight = r.IntN(2), []int{0, 0, 1, 1, 1, 2, 7}[r.IntN(7)]
}

// clusters returns the servers, in no particular order.
func (d *draft) clusters(r *rand.Rand) (clusters [2][]cluster.Server) {
	for _, i := range r.Perm(len(d)) {
		if s := d[i]; s.weight > 0 {
			clusters[s.side] = append(clusters[s.side], cluster.Server{Name: fmt.Sprint("s", i), Weight: s.weight})
		}
	}
	return clusters
}

func (d *draft) list(r *rand.Rand) *status.List {
	clusters := d.clusters(r)
	return status.NewList(clusters[0], clusters[1])
}

func TestAStoredListPlacesKeysAsItsClientsDo(t *testing.T) {
	r, e := rand.New(rand.NewPCG(1, 2)), env.New(model.Options{})
	for range 100 {
		d := randomDraft(r)
		var members []model.Member
		for side, servers := range d.clusters(r) {
			for _, s := range servers {
				members = append(members, model.Member{Server: s, ID: cluster.ID{Cluster: []cluster.Name{cluster.Alpha, cluster.Beta}[side]}})
			}
		}
		l := new(layout.Layout).Next(members, "", func(m model.Member) *server.Server { return server.New(e, m, nil) })
		stored, err := status.ParseList(d.list(r).Encode(), d.list(r).Fingerprint)
		require.NoError(t, err)
		for range 100 {
			hash := r.Uint64()
			copies, placed, want := l.Locate(hash), stored.Place(hash), []uint64{}
			for _, m := range copies.All() {
				want = append(want, m.Hash)
				require.True(t, stored.Has(status.Name(m.Hash)))
			}
			require.Equal(t, want, slices.DeleteFunc(placed[:], func(name uint64) bool { return name == 0 }), "%v", d)
		}
	}
}

func TestMayGainNeverSaysNoOfAServerThatGainsAKey(t *testing.T) {
	r, gains := rand.New(rand.NewPCG(3, 4)), 0
	for range 1000 {
		before := randomDraft(r)
		after := before
		for range 1 + r.IntN(3) {
			after.change(r)
		}
		old, next := before.list(r), after.list(r)
		for range 100 {
			hash := r.Uint64()
			had := old.Place(hash)
			for _, name := range next.Place(hash) {
				if name == 0 || slices.Contains(had[:], name) {
					continue
				}
				if gains++; !next.MayGain(name, old) {
					t.Fatalf("from %v to %v, server %x gains the key %x", before, after, name, hash)
				}
			}
		}
	}
	assert.Greater(t, gains, 1000)
}

func TestMayGainSparesTheServersThatAChangeCannotGiveKeys(t *testing.T) {
	for name, c := range map[string]struct{ from, to string }{
		"its cluster grows":         {"a1,a2,a3", "a1,a2,a3,a4"},
		"it had every key already":  {"a1,a2", "a1"},
		"only the other one shrank": {"a1,a2,a3", "a1,a2,a3"},
	} {
		assert.False(t, listOf(t, c.to, "b1,b2").MayGain(xxhash.Sum64String("a1:11211"), listOf(t, c.from, "b1,b2,b3")), name)
	}
}

func TestListsDifferOnlyInWhatDecidesPlacement(t *testing.T) {
	own := listOf(t, "a=x,b=y", "c=z")
	for want, other := range map[string]*status.List{
		"":                           listOf(t, "b=moved,a=x:11211:1", "c=z"),
		"lacks alpha b":              listOf(t, "a=x", "c=z"),
		"adds beta d":                listOf(t, "a=x,b=y", "c=z,d=w"),
		"gives a weight 2":           listOf(t, "a=x:11211:2,b=y", "c=z"),
		"has b in beta":              listOf(t, "a=x", "b=y,c=z"),
		"lacks beta c, adds alpha d": status.NewList([]cluster.Server{{Name: "a"}, {Name: "b"}, {Name: "d"}}, nil),
	} {
		assert.Equal(t, want, other.Difference(own))
		assert.Equal(t, want == "", other.Fingerprint == own.Fingerprint, want)
	}
}
