//go:build go1.25

package memnet_test

import (
	"bytes"
	"context"
	"errors"
	"io"
	"net"
	"os"
	"slices"
	"sync"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/highread-go/memcache/internal/testbed/memnet"
)

const ms = time.Millisecond

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// connect returns both ends of a connection from the host "client" to "server".
func connect(t *testing.T, n *memnet.Network) (client, server *memnet.Conn) {
	l := must(n.Listen("server:0"))
	defer l.Close()
	client = must(n.Host("client").Dial(t.Context(), "tcp", l.Addr().String())).(*memnet.Conn)
	return client, must(l.Accept()).(*memnet.Conn)
}

// bubble runs test in virtual time, on a connection that takes 1 ms each way.
func bubble(t *testing.T, test func(t *testing.T, n *memnet.Network, client, server *memnet.Conn)) {
	synctest.Test(t, func(t *testing.T) {
		n := &memnet.Network{Default: memnet.Link{Delay: ms}}
		client, server := connect(t, n)
		test(t, n, client, server)
	})
}

// wantRest reads c to its end, or for an hour.
func wantRest(t *testing.T, c net.Conn, text string, end error, after time.Duration) {
	t.Helper()
	start := time.Now()
	_ = c.SetReadDeadline(start.Add(time.Hour))
	got, err := io.ReadAll(c)
	if string(got) != text || !errors.Is(err, end) || time.Since(start) != after {
		t.Errorf("read %.20q and %v after %v, want %.20q and %v after %v", got, err, time.Since(start), text, end, after)
	}
}

func TestLargeWritesArriveWholeInRealTime(t *testing.T) {
	client, server := connect(t, &memnet.Network{Default: memnet.Link{Jitter: ms}})
	const size = 3 << 20
	go func() {
		var writers sync.WaitGroup
		for _, letter := range []string{"a", "b", "c"} {
			writers.Go(func() { must(client.Write(bytes.Repeat([]byte(letter), size))) })
		}
		writers.Wait()
		client.Close()
	}()
	got := must(io.ReadAll(server))
	if total, runs := len(got), len(slices.Compact(got)); total != 3*size || runs != 3 {
		t.Errorf("read %d bytes in %d runs, want %d in 3", total, runs, 3*size)
	}
}

func TestCloseWriteLeavesTheWayBackOpen(t *testing.T) {
	bubble(t, func(t *testing.T, n *memnet.Network, client, server *memnet.Conn) {
		must(client.Write([]byte("ping")))
		_ = client.CloseWrite()
		wantRest(t, server, "ping", nil, ms)
		must(server.Write([]byte("pong!")))
		server.Close()
		wantRest(t, client, "pong!", nil, ms)
		if got := n.Traffic("client", "server"); got != (memnet.Traffic{Dials: 1, Bytes: 4}) {
			t.Errorf("traffic is %+v", got)
		}
	})
}

func TestDroppedBytesArriveAfterTheHeal(t *testing.T) {
	bubble(t, func(t *testing.T, n *memnet.Network, client, server *memnet.Conn) {
		n.SetLink("client", "server", memnet.Link{Drop: true})
		must(client.Write([]byte("late")))
		must(server.Write([]byte("one way")))
		wantRest(t, client, "one way", os.ErrDeadlineExceeded, time.Hour)
		client.Close()
		time.AfterFunc(time.Minute, func() { n.SetLink("client", "server", n.Default) })
		wantRest(t, server, "late", nil, time.Minute+ms)
	})
}

func TestAResetDiscardsOnlyUnsentBytes(t *testing.T) {
	for _, crash := range []bool{false, true} {
		bubble(t, func(t *testing.T, n *memnet.Network, client, server *memnet.Conn) {
			must(client.Write([]byte("sent")))
			n.SetLink("client", "server", memnet.Link{Drop: true})
			must(client.Write([]byte("unsent")))
			if crash {
				n.Host("client").Crash()
			} else {
				_ = client.SetLinger(0)
				client.Close()
			}
			n.SetLink("client", "server", n.Default)
			wantRest(t, server, "sent", syscall.ECONNRESET, ms)
		})
	}
}

func TestRejectResetsBothEndsAndRefusesDials(t *testing.T) {
	bubble(t, func(t *testing.T, n *memnet.Network, client, server *memnet.Conn) {
		must(n.Listen("server:1"))
		n.SetLink("server", "client", memnet.Link{Reject: true})
		wantRest(t, client, "", syscall.ECONNRESET, 0)
		wantRest(t, server, "", syscall.ECONNRESET, 0)
		if _, err := n.Host("client").Dial(t.Context(), "tcp", "server:1"); !errors.Is(err, syscall.ECONNREFUSED) {
			t.Errorf("the dial returned %v", err)
		}
	})
}

func TestDials(t *testing.T) {
	bubble(t, func(t *testing.T, n *memnet.Network, _, _ *memnet.Conn) {
		dial := func(want error, after time.Duration) {
			t.Helper()
			start := time.Now()
			ctx, cancel := context.WithTimeout(t.Context(), time.Second)
			defer cancel()
			if _, err := n.Host("client").Dial(ctx, "tcp", "server:1"); !errors.Is(err, want) || time.Since(start) != after {
				t.Errorf("got %v after %v, want %v after %v", err, time.Since(start), want, after)
			}
		}
		dial(syscall.ECONNREFUSED, 2*ms)
		must(n.Listen("server:1"))
		if _, err := n.Listen("server:1"); !errors.Is(err, syscall.EADDRINUSE) {
			t.Errorf("a second listener got %v", err)
		}
		dial(nil, 2*ms)
		n.SetLink("server", "client", memnet.Link{Drop: true})
		dial(context.DeadlineExceeded, time.Second)
		time.AfterFunc(50*ms, func() { n.SetLink("server", "client", n.Default) })
		dial(nil, 51*ms)
		n.Host("client").Crash()
		dial(syscall.ENETDOWN, 2*ms)
	})
}

func TestAFullWindowBlocksUntilTheDeadlineOrTheClose(t *testing.T) {
	bubble(t, func(t *testing.T, _ *memnet.Network, client, server *memnet.Conn) {
		_ = client.SetWriteDeadline(time.Now().Add(time.Second))
		if n, err := client.Write(make([]byte, 2<<20)); n != 1<<20 || !errors.Is(err, os.ErrDeadlineExceeded) {
			t.Errorf("wrote %d bytes, with %v", n, err)
		}
		_ = client.SetWriteDeadline(time.Time{})
		time.AfterFunc(time.Second, func() { server.Close() })
		if _, err := client.Write([]byte("x")); !errors.Is(err, syscall.ECONNRESET) {
			t.Errorf("a write to a closed peer returned %v", err)
		}
	})
}

func TestBandwidthAndLoss(t *testing.T) {
	bubble(t, func(t *testing.T, n *memnet.Network, client, server *memnet.Conn) {
		n.SetLink("client", "server", memnet.Link{Bandwidth: 1 << 14, Loss: 1})
		data := make([]byte, 3<<14)
		must(client.Write(data))
		client.Close()
		wantRest(t, server, string(data), nil, 3200*ms)
	})
}

func TestTheSeedDecidesJitter(t *testing.T) {
	dialTime := func(seed uint64) (took time.Duration) {
		synctest.Test(t, func(t *testing.T) {
			start := time.Now()
			connect(t, &memnet.Network{Seed: seed, Default: memnet.Link{Jitter: time.Second}})
			took = time.Since(start)
		})
		return took
	}
	if first, again, other := dialTime(1), dialTime(1), dialTime(2); first != again || first == other {
		t.Errorf("seeds 1, 1 and 2 gave %v, %v and %v", first, again, other)
	}
}
