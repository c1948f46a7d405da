//go:build go1.25

package env

import (
	"context"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/highread-go/memcache/internal/model"
)

func TestEveryTaskThatStartsHasEndedWhenWaitReturns(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		e := New(model.Options{})
		var started, ended atomic.Int64
		spawn := func() {
			ok := e.Spawn(func() {
				<-e.Ctx.Done()
				time.Sleep(time.Second)
				ended.Add(1)
			})
			if ok {
				started.Add(1)
			}
		}
		spawn()
		var racing sync.WaitGroup
		for range 100 {
			racing.Go(spawn)
		}
		e.Stop()
		e.Wait()
		endedByWait := ended.Load()
		racing.Wait()
		assert.Positive(t, endedByWait)
		assert.Equal(t, started.Load(), endedByWait)
		assert.False(t, e.Spawn(func() { t.Error("a task ran after Stop") }))
	})
}

func TestABoundContextEndsWithItsParentOrTheFleet(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		e := New(model.Options{})
		parent, cancel := context.WithCancel(t.Context())
		first, release := e.Bind(parent)
		defer release()
		second, release := e.Bind(t.Context())
		defer release()

		cancel()
		synctest.Wait()
		assert.Error(t, first.Err())
		assert.NoError(t, second.Err())
		e.Stop()
		synctest.Wait()
		assert.Error(t, second.Err())
	})
}

func TestEventsBehindAHookThatBlocksKeepTheirOrderAndAreBounded(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		e, unblock := New(model.Options{}), make(chan struct{})
		e.Post(func() { <-unblock })
		synctest.Wait()
		var ran, want []int
		for i := range 2 * maxEvents {
			e.Post(func() { ran = append(ran, i) })
			want = append(want, i)
		}
		synctest.Wait()
		assert.Empty(t, ran)
		close(unblock)
		synctest.Wait()
		assert.Equal(t, want[:maxEvents], ran)
	})
}

func TestAHookMayPostAndMayCloseTheFleet(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		e, ran := New(model.Options{}), false
		e.Post(func() {
			e.Stop()
			e.Wait()
			e.Post(func() { ran = true })
		})
		synctest.Wait()
		assert.True(t, ran)
	})
}

func TestTrafficCountsCallsAndThoseInFlightApart(t *testing.T) {
	var (
		traffic Traffic
		callers sync.WaitGroup
	)
	traffic.Enter()
	for range 8 {
		callers.Go(func() {
			for range 1000 {
				traffic.Enter()
				traffic.Leave()
			}
		})
	}
	callers.Wait()
	number, inFlight := traffic.Enter()
	assert.Equal(t, 8002, number)
	assert.Equal(t, 2, inFlight)
	assert.EqualValues(t, 8002, traffic.Total())
}
