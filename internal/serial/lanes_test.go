//go:build go1.25

package serial_test

import (
	"sync"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/highread-go/memcache/internal/serial"
)

func nothing(int) {}

func never(_, _ int) serial.Choice { return serial.Block }

func turns(l *serial.Lanes[int], key string, choose func(first, later int) serial.Choice) (all [][]int) {
	for turn := l.Leave(key, 0, choose); turn != nil; turn = l.Leave(key, 0, choose) {
		all = append(all, turn)
	}
	return all
}

func TestJobsOnOneKeyTakeTurnsInOrder(t *testing.T) {
	var l serial.Lanes[int]
	for range 2 {
		for job := range 4 {
			assert.Equal(t, job == 0, l.Enter("k", 0, job, nothing))
		}
		assert.Equal(t, [][]int{{1}, {2}, {3}}, turns(&l, "k", never))
	}
}

func TestKeysWithOneHashDoNotWaitForEachOther(t *testing.T) {
	var l serial.Lanes[int]
	require.True(t, l.Enter("a", 0, 1, nothing))
	assert.True(t, l.Enter("b", 0, 2, nothing))
	assert.False(t, l.Enter("a", 0, 3, nothing))
	assert.Empty(t, turns(&l, "b", never))
}

func TestJobsJoinATurnPastThoseThatYieldButNotPastOneThatBlocks(t *testing.T) {
	var l serial.Lanes[int]
	var waited []int
	for _, job := range []int{2, 4, 1, 6, 3, 0, 8, 5, 10} {
		l.Enter("k", 0, job, func(job int) { waited = append(waited, job) })
	}
	assert.Equal(t, []int{4, 1, 6, 3, 0, 8, 5, 10}, waited)
	assert.Equal(t, [][]int{{4, 6}, {1, 3}, {0, 8, 10}, {5}}, turns(&l, "k", func(first, later int) serial.Choice {
		if later == 0 {
			return serial.Block
		} else if first%2 == later%2 {
			return serial.Join
		}
		return serial.Yield
	}))
}

func TestATurnIsBounded(t *testing.T) {
	var l serial.Lanes[int]
	for job := range serial.MaxTurn + 2 {
		l.Enter("k", 0, job, nothing)
	}
	all := turns(&l, "k", func(_, _ int) serial.Choice { return serial.Join })
	require.Len(t, all, 2)
	assert.Equal(t, []int{serial.MaxTurn + 1}, all[1])
}

func TestRacingJobsEachRunOnceAndAlone(t *testing.T) {
	var l serial.Lanes[int]
	var callers sync.WaitGroup
	total := 0 // guarded only by the lane
	for range 16 {
		callers.Go(func() {
			for range 500 {
				if !l.Enter("k", 0, 1, nothing) {
					continue
				}
				for turn := []int{1}; turn != nil; turn = l.Leave("k", 0, never) {
					total += turn[0]
				}
			}
		})
	}
	callers.Wait()
	assert.Equal(t, 16*500, total)
}
