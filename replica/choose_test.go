package replica

import (
	"fmt"
	"log/slog"
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/highread-go/memcache/cluster"
	"github.com/highread-go/memcache/internal/model"
)

func TestEachGroupOfFourRankingsGivesEveryCopyOneTurn(t *testing.T) {
	var members []model.Member
	for i, name := range []cluster.Name{cluster.Alpha, cluster.Alpha, cluster.Alpha, cluster.Beta, cluster.Beta, cluster.Beta, cluster.Beta} {
		members = append(members, model.Member{Server: cluster.Server{Name: fmt.Sprint(i)}, ID: cluster.ID{Cluster: name}})
	}
	f := New(model.Options{Logger: slog.Default})
	defer f.Close()
	f.SetMembers(members)
	l := f.layout.Load()
	for hash := range uint64(200) {
		var s search
		s.init(l, "key", hash)
		var chosen []int
		for ranking := range 4 {
			chosen = append(chosen, s.favourite(l, 4*int(hash)+ranking, 0))
		}
		assert.ElementsMatch(t, []int{0, 1, 2, 3}, chosen)
	}
}

func TestHedgesAreATenthOfCallsAndLittleIsSavedUp(t *testing.T) {
	var budget hedgeBudget
	spend := func(calls int64) (hedges int) {
		for budget.take(calls) {
			hedges++
		}
		return hedges
	}
	assert.Equal(t, 256, spend(0))
	assert.Equal(t, 100, spend(1000))
	assert.Equal(t, 4096, spend(1_000_000_000))
}
