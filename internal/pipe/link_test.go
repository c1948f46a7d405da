//go:build go1.25

package pipe

import (
	"context"
	"io"
	"net"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/highread-go/memcache/internal/clock"
	"github.com/highread-go/memcache/internal/errs"
	"github.com/highread-go/memcache/internal/meta"
)

func TestALinkDialsOnceWhenFirstUsedAndAnswersInOrder(t *testing.T) {
	l := watch(t, optionsFor(startServer(t).Addr()))
	assert.Zero(t, l.dials.Load())
	g := groups.Group()
	l.Send(g, set("n", "0"))
	calls := make([]*Call, 1000)
	for i := range calls {
		calls[i] = l.Send(g, &meta.Request{Op: meta.Increment, Key: "n", Delta: 1, Want: meta.WantValue})
	}
	g.Wait()
	for i, call := range calls {
		require.Equal(t, strconv.Itoa(i+1), string(call.Value))
	}
	assert.EqualValues(t, 1, l.dials.Load())
}

func TestTheOpaqueWrapsAround(t *testing.T) {
	l := watch(t, optionsFor(startServer(t).Addr()))
	require.True(t, l.do(set("k", "v")).OK())
	c := l.current.Load()
	c.mu.Lock()
	c.opaque = 1<<16 - 2
	c.mu.Unlock()
	for range 4 {
		assert.True(t, l.do(get("k")).OK())
	}
}

func TestARefusalFailsOnlyItsOwnCall(t *testing.T) {
	l := watch(t, optionsFor(startServer(t).Addr()))
	g := groups.Group()
	l.Send(g, set("k", "text"))
	large := l.Send(g, set("large", strings.Repeat("x", 1<<20)))
	counted := l.Send(g, &meta.Request{Op: meta.Increment, Key: "k"})
	after := l.Send(g, get("k"))
	g.Wait()
	assert.ErrorIs(t, large.Err, errs.ErrTooLarge)
	assert.ErrorIs(t, counted.Err, errs.ErrNotNumber)
	assert.Equal(t, "text", string(after.Value))
	assert.Zero(t, l.losses.Load())
}

func TestLoneAndPipelinedCallersEachGetTheirOwnReply(t *testing.T) {
	l := watch(t, optionsFor(startServer(t).Addr()))
	values := []string{"", "small", strings.Repeat("m", 5000), strings.Repeat("l", 150_000)}
	for i, value := range values {
		require.True(t, l.do(set(strconv.Itoa(i), value)).OK())
	}
	for round := range 40 {
		l.awaitLonePath(t)
		var callers sync.WaitGroup
		for caller := range 1 + round%5 {
			callers.Go(func() {
				for n := range 6 {
					send, g, i := l.SendAlone, groups.Group(), (round+caller+n)%len(values)
					if caller%2 == 1 {
						send = l.Send
					}
					call := send(g, get(strconv.Itoa(i)))
					if caller < 3 || n != 2 { // the others walk away from a call
						g.Wait()
						assert.True(t, call.OK() && values[i] == string(call.Value), "key %d: %v", i, call.Err)
					}
					g.Release()
				}
			})
		}
		callers.Wait()
	}
	assert.EqualValues(t, 1, l.dials.Load())
}

func TestALoneCallerHandsASlowReplyToTheReader(t *testing.T) {
	for _, early := range []int{0, 3, 14} { // nothing, part of the line, and part of the value
		resume := make(chan struct{})
		l := watch(t, optionsFor(startScript(t, func(conn net.Conn, opaque string) {
			reply := "VA 5 " + opaque + "\r\nvalue\r\n"
			say(conn, reply[:early])
			<-resume
			say(conn, reply[early:])
		})))
		l.awaitLonePath(t)
		g := groups.Group()
		call := l.SendAlone(g, get("k"))
		g.serve(SlowAfter)
		assert.False(t, call.Done())
		close(resume)
		g.Wait()
		assert.Equal(t, "value", string(call.Value))
		assert.Zero(t, l.losses.Load())
	}
}

func TestBytesThatNobodyAskedForCloseTheConnection(t *testing.T) {
	for _, alone := range []bool{false, true} {
		l := watch(t, optionsFor(startScript(t, func(conn net.Conn, _ string) { say(conn, "EN\r\nEN\r\n") })))
		send, g := l.Send, groups.Group()
		if alone {
			l.awaitLonePath(t)
			send = l.SendAlone
		}
		send(g, get("k"))
		g.Wait()
		assert.Eventually(t, func() bool { return !l.Link.Connected() }, patience, time.Millisecond)
	}
}

func TestResetFailsNoCallAndCloseReleasesEveryCaller(t *testing.T) {
	l := watch(t, optionsFor(startServer(t).Addr()))
	var callers sync.WaitGroup
	for range 3 {
		callers.Go(func() {
			for {
				g := groups.Group()
				call := l.SendAlone(g, get("k"))
				if g.Wait(); call.Err != nil {
					assert.ErrorIs(t, call.Err, errs.ErrClosed)
					return
				}
				g.Release()
			}
		})
	}
	for range 30 {
		assert.NoError(t, l.do(get("k")).Err)
		l.Reset()
	}
	l.Close()
	callers.Wait()
	assert.Zero(t, l.losses.Load())
}

func TestATimeoutFailsEveryCallAsOneLoss(t *testing.T) {
	t.Parallel()
	o := optionsFor(startScript(t, func(net.Conn, string) {}))
	o.Timeout = time.Second
	l := watch(t, o)
	require.Eventually(t, func() bool { return l.do(get("absent")).Err == nil }, patience, time.Millisecond)
	l.losses.Store(0)
	g, calls := groups.Group(), make([]*Call, 200)
	for i := range calls {
		calls[i] = l.Send(g, get("k"))
	}
	g.Wait()
	for _, call := range calls {
		require.ErrorIs(t, call.Err, ErrTimeout)
		require.NotErrorIs(t, call.Err, context.DeadlineExceeded)
		require.Equal(t, Lingering, call.Fate)
	}
	assert.EqualValues(t, 1, l.losses.Load())
}

func TestAFailedCallSaysWhetherItWasSent(t *testing.T) {
	call := watch(t, &Options{
		Dial:    func(context.Context) (net.Conn, error) { return nil, io.ErrClosedPipe },
		Timeout: patience, DialTimeout: patience,
	}).do(get("k"))
	assert.ErrorIs(t, call.Err, io.ErrClosedPipe)
	assert.Equal(t, NotSent, call.Fate)

	l := watch(t, optionsFor(startScript(t, func(conn net.Conn, _ string) { conn.Close() })))
	call = l.do(get("k"))
	assert.ErrorIs(t, call.Err, ErrBroken)
	assert.NotEqual(t, NotSent, call.Fate)
	assert.NoError(t, l.do(get("absent")).Err, "the next call dials again")
}

func TestADialThatIgnoresItsContextStillTimesOut(t *testing.T) {
	l := watch(t, &Options{
		Dial: func(context.Context) (net.Conn, error) {
			<-t.Context().Done()
			return nil, io.EOF
		},
		Timeout: 10 * time.Millisecond, DialTimeout: 10 * time.Millisecond,
	})
	assert.ErrorIs(t, l.do(get("k")).Err, ErrTimeout)
}

func TestSendToReachesOnlyTheRunThatIssuedTheCAS(t *testing.T) {
	l := watch(t, optionsFor(startServer(t).Addr()))
	boot, g := l.do(get("k")).Boot, groups.Group()
	right, wrong := l.SendTo(boot, g, set("k", "right")), l.SendTo(boot+2, g, set("k", "wrong"))
	g.Wait()
	assert.True(t, right.OK())
	assert.ErrorIs(t, wrong.Err, ErrBroken)
	assert.Equal(t, NotSent, wrong.Fate)
	assert.Equal(t, "right", string(l.do(get("k")).Value))
}

func TestAnEagerCallerHearsOfSilenceAndMayLeave(t *testing.T) {
	server := startServer(t)
	l := watch(t, optionsFor(server.Addr()))
	require.True(t, l.do(set("k", "v")).OK())
	server.Freeze()
	g := groups.Group()
	g.Eager = true
	call := l.Send(g, get("absent"))
	for l.Silence(clock.Now()) == 0 {
		require.NoError(t, g.Next(t.Context()))
	}
	assert.False(t, call.Done())
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	assert.ErrorIs(t, g.WaitContext(ctx), context.Canceled)
	g.Release()
	server.Thaw()
	assert.Equal(t, "v", string(l.do(get("k")).Value))
	assert.EqualValues(t, 1, l.dials.Load())
}

func TestAFullQueueRefusesAndCloseEmptiesIt(t *testing.T) {
	server := startServer(t)
	server.Freeze()
	l, g := watch(t, optionsFor(server.Addr())), groups.Group()
	first := l.Send(g, get("k"))
	for range maxQueued - 1 {
		l.Send(g, get("k"))
	}
	assert.ErrorIs(t, l.do(get("k")).Err, ErrBusy)
	l.Close()
	g.Wait()
	assert.ErrorIs(t, first.Err, errs.ErrClosed)
	assert.ErrorIs(t, l.do(get("k")).Err, errs.ErrClosed)
}

func TestALoneReadEndsWithItsContextAndTheConnectionLasts(t *testing.T) {
	asked, answer := make(chan struct{}), make(chan struct{})
	l := watch(t, optionsFor(startScript(t, func(conn net.Conn, opaque string) {
		asked <- struct{}{}
		<-answer
		say(conn, "VA 1 "+opaque+"\r\nv\r\n")
	})))
	for range 20 {
		l.awaitLonePath(t)
		ctx, cancel := context.WithTimeout(t.Context(), time.Hour)
		go func() {
			<-asked
			cancel()
		}()
		g := groups.Group()
		call := l.SendAlone(g, get("k"))
		require.ErrorIs(t, g.WaitContext(ctx), context.Canceled)
		answer <- struct{}{}
		g.Wait()
		require.Equal(t, "v", string(call.Value))
	}
	assert.Zero(t, l.losses.Load())
}
