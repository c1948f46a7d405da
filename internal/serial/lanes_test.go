//go:build go1.25

package serial_test

import (
	"sync"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/highread-go/memcache/internal/serial"
)

func never(_, _ int) bool { return false }

func drain(l *serial.Lanes[int], key string) (jobs []int) {
	for job, ok := l.Leave(key, 0); ok; job, ok = l.Leave(key, 0) {
		jobs = append(jobs, job)
	}
	return jobs
}

func TestJobsOnOneKeyTakeTurnsInOrder(t *testing.T) {
	var l serial.Lanes[int]
	for range 2 {
		for job := range 4 {
			assert.Equal(t, job == 0, l.Enter("k", 0, job, never))
		}
		assert.Equal(t, []int{1, 2, 3}, drain(&l, "k"))
	}
}

func TestKeysWithOneHashDoNotWaitForEachOther(t *testing.T) {
	var l serial.Lanes[int]
	require.True(t, l.Enter("a", 0, 1, never))
	assert.True(t, l.Enter("b", 0, 2, never))
	assert.False(t, l.Enter("a", 0, 3, never))
	assert.Empty(t, drain(&l, "b"))
}

func TestAJobAbsorbsOnlyTheLastOneWaiting(t *testing.T) {
	var l serial.Lanes[int]
	for _, job := range []int{2, 4, 6, 7, 8, 10} {
		l.Enter("k", 0, job, func(job, last int) bool { return job%2 == 0 && last%2 == 0 })
	}
	assert.Equal(t, []int{6, 7, 10}, drain(&l, "k"))
}

func TestRacingJobsEachRunOnceAndAlone(t *testing.T) {
	var l serial.Lanes[int]
	var callers sync.WaitGroup
	total := 0 // guarded only by the lane
	for range 16 {
		callers.Go(func() {
			for range 500 {
				for job, turn := 1, l.Enter("k", 0, 1, never); turn; job, turn = l.Leave("k", 0) {
					total += job
				}
			}
		})
	}
	callers.Wait()
	assert.Equal(t, 16*500, total)
}
