package read

import (
	"fmt"
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/highread-go/memcache/cluster"
	"github.com/highread-go/memcache/internal/model"
	"github.com/highread-go/memcache/replica/internal/env"
	"github.com/highread-go/memcache/replica/internal/layout"
	"github.com/highread-go/memcache/replica/internal/server"
)

func TestEachGroupOfFourRankingsGivesEveryCopyOneTurn(t *testing.T) {
	var members []model.Member
	for i, name := range []cluster.Name{cluster.Alpha, cluster.Alpha, cluster.Alpha, cluster.Beta, cluster.Beta, cluster.Beta, cluster.Beta} {
		members = append(members, model.Member{Server: cluster.Server{Name: fmt.Sprint(i)}, ID: cluster.ID{Cluster: name}})
	}
	e := env.New(model.Options{})
	l := new(layout.Layout).Next(members, "", func(m model.Member) *server.Server { return server.New(e, m, nil) })
	for hash := range uint64(200) {
		s := search{Copies: l.Locate(hash), open: 0b1111}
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
