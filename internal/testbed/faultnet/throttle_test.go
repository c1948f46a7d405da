//go:build go1.25

package faultnet

import (
	"bytes"
	"io"
	"net"
	"os"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

const mb = 1_000_000

// transfer sends n bytes and returns how long they took to arrive.
func transfer(t *testing.T, from, to net.Conn, n int) time.Duration {
	start, text := time.Now(), strings.Repeat("0123456789", n/10)
	go write(t, from, text)
	assert.True(t, text == read(t, to, n), "the bytes differ")
	return time.Since(start)
}

func assertTook(t *testing.T, want, got time.Duration) {
	t.Helper()
	assert.InDelta(t, want.Seconds(), got.Seconds(), 0.005)
}

func TestEachDirectionHasOneBudgetThatConnectionsShareFairly(t *testing.T) {
	simulate(t, func(t *testing.T, r *rig) {
		r.Throttle(mb, "a", "b")
		time.Sleep(time.Minute) // which earns nothing
		var transfers sync.WaitGroup
		for addr, c := range map[string]struct {
			bytes int
			took  time.Duration
		}{"a": {mb, 2 * time.Second}, "b": {2 * mb, 3 * time.Second}, "other": {mb, 0}} {
			client, server := r.connect(addr)
			transfers.Go(func() { assertTook(t, c.took, transfer(t, client, server, c.bytes)) })
			transfers.Go(func() { assertTook(t, c.took, transfer(t, server, client, c.bytes)) })
		}
		transfers.Wait()
	})
}

func TestASlowLinkTrickles(t *testing.T) {
	simulate(t, func(t *testing.T, r *rig) {
		client, server := r.connect("a")
		start := time.Now()
		go func() {
			time.Sleep(time.Second) // the read is under way
			r.Throttle(10)
			write(t, server, "abc")
		}()
		n, err := client.Read(make([]byte, 64))
		require.NoError(t, err)
		assert.Equal(t, 1, n)
		assertTook(t, 1100*time.Millisecond, time.Since(start))

		require.NoError(t, client.SetReadDeadline(time.Now().Add(time.Millisecond)))
		assert.ErrorIs(t, <-blockedRead(client), os.ErrDeadlineExceeded)
		require.NoError(t, client.SetReadDeadline(time.Time{}))
		r.Heal()
		assert.Equal(t, "bc", read(t, client, 2))
		assertTook(t, 1100*time.Millisecond, time.Since(start))
	})
}

func TestAThrottledWriterWaitsOnceItsBufferIsFull(t *testing.T) {
	simulate(t, func(t *testing.T, r *rig) {
		client, server := r.connect("a")
		r.Throttle(mb)
		go func() { _, _ = io.Copy(io.Discard, server) }()
		start := time.Now()
		var writers sync.WaitGroup
		for range 2 { // the second waits for the first, and must not stop the clock
			writers.Go(func() { write(t, client, strings.Repeat("x", mb/2+socketBuffer/2)) })
		}
		writers.Wait()
		assertTook(t, time.Second, time.Since(start))
	})
}

func TestALateLinkCatchesUp(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p, start := pacer{rate: mb}, time.Now()
		for sent := 0; sent < mb; {
			b := p.book(mb, time.Now())
			if sent += b.bytes; !passed(b.due) {
				p.during(func() { time.Sleep(time.Until(b.due) + 20*time.Millisecond) })
			}
		}
		assert.InDelta(t, 1, time.Since(start).Seconds(), 0.025)
	})
}

func TestCloseSendsWhatIsBufferedUnlessToldNotToLinger(t *testing.T) {
	simulate(t, func(t *testing.T, r *rig) {
		r.Throttle(10)
		for seconds, want := range map[int]string{-1: "buffered", 0: ""} {
			client, server := r.connect("a")
			write(t, client, "buffered")
			require.NoError(t, client.(*conn).SetLinger(seconds))
			require.NoError(t, client.Close())
			var arrived bytes.Buffer
			_, err := arrived.ReadFrom(server)
			require.NoError(t, err)
			assert.Equal(t, want, arrived.String())
		}
	})
}

func TestAForgottenConnectionIsSilentAndANewOneWorks(t *testing.T) {
	simulate(t, func(t *testing.T, r *rig) {
		old, oldServer := r.connect("a")
		r.Forget()
		write(t, old, "lost")
		r.Heal()
		for _, conn := range []net.Conn{old, oldServer} {
			require.NoError(t, conn.SetDeadline(time.Now().Add(time.Hour)))
			assert.ErrorIs(t, <-blockedRead(conn), os.ErrDeadlineExceeded)
		}
		client, server := r.connect("a")
		assert.Zero(t, transfer(t, client, server, 10))
	})
}
