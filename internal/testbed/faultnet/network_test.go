//go:build go1.25

package faultnet

import (
	"context"
	"io"
	"net"
	"os"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

// A rig is a network over pipes, so that synctest controls its time and fails a
// test that leaves a goroutine behind.
type rig struct {
	*Network
	t      *testing.T
	server net.Conn // the far end of the latest dial
}

func simulate(t *testing.T, test func(*testing.T, *rig)) {
	synctest.Test(t, func(t *testing.T) {
		r := &rig{t: t}
		r.Network = New(func(context.Context, string, string) (client net.Conn, _ error) {
			client, r.server = net.Pipe()
			return client, nil
		})
		defer r.Close()
		test(t, r)
	})
}

func (r *rig) connect(addr string) (client, server net.Conn) {
	client, err := r.Dial(r.t.Context(), "tcp", addr)
	require.NoError(r.t, err)
	return client, r.server
}

func (r *rig) tryDial(addr string) error {
	ctx, cancel := context.WithTimeout(r.t.Context(), time.Minute)
	defer cancel()
	_, err := r.Dial(ctx, "tcp", addr)
	return err
}

func write(t *testing.T, conn net.Conn, text string) {
	_, err := io.WriteString(conn, text)
	assert.NoError(t, err)
}

func read(t *testing.T, conn net.Conn, n int) string {
	buf := make([]byte, n)
	_, err := io.ReadFull(conn, buf)
	assert.NoError(t, err)
	return string(buf)
}

// blockedRead starts a read and returns where its error will appear.
func blockedRead(conn net.Conn) <-chan error {
	result := make(chan error, 1)
	go func() {
		_, err := conn.Read(make([]byte, 64))
		result <- err
	}()
	synctest.Wait()
	return result
}

func TestCutBreaksOnlyTheNamedLink(t *testing.T) {
	simulate(t, func(t *testing.T, r *rig) {
		a, _ := r.connect("a")
		b, serverB := r.connect("b")
		reading := blockedRead(a)
		r.Cut("a")

		assert.ErrorIs(t, <-reading, syscall.ECONNRESET)
		assert.ErrorIs(t, r.tryDial("a"), syscall.ECONNREFUSED)
		go write(t, b, "ok")
		assert.Equal(t, "ok", read(t, serverB, 2))

		r.Heal("a")
		_, err := a.Write([]byte("x"))
		assert.ErrorIs(t, err, syscall.ECONNRESET, "a broken connection stays broken")
		assert.NoError(t, r.tryDial("a"))
		assert.Equal(t, []int{3, 1, 4}, []int{r.Dials("a"), r.Dials("b", "b"), r.Dials()})
	})
}

func TestNoAddressMeansLinksNotYetDialledToo(t *testing.T) {
	simulate(t, func(t *testing.T, r *rig) {
		r.Cut()
		r.Heal("a")
		assert.NoError(t, r.tryDial("a"))
		assert.ErrorIs(t, r.tryDial("b"), syscall.ECONNREFUSED)
	})
}

func TestADialIntoABlackHoleHangs(t *testing.T) {
	simulate(t, func(t *testing.T, r *rig) {
		r.BlackHole()
		assert.ErrorIs(t, r.tryDial("a"), context.DeadlineExceeded)
		time.AfterFunc(time.Second, func() { r.Heal() })
		assert.NoError(t, r.tryDial("a"))
		r.BlackHole()
		time.AfterFunc(time.Second, r.Close)
		assert.ErrorIs(t, r.tryDial("a"), net.ErrClosed)
	})
}

func TestHealResetsExactlyTheConnectionsThatLostBytes(t *testing.T) {
	simulate(t, func(t *testing.T, r *rig) {
		sender, senderServer := r.connect("a")
		receiver, receiverServer := r.connect("a")
		idle, idleServer := r.connect("a")
		r.BlackHole()
		write(t, sender, "lost")
		reading := blockedRead(receiver)
		write(t, receiverServer, "lost")
		synctest.Wait()
		require.Empty(t, reading)

		r.Heal()
		assert.ErrorIs(t, <-reading, syscall.ECONNRESET)
		arrived, _ := io.ReadAll(senderServer)
		assert.Empty(t, arrived)
		go write(t, idle, "ok")
		assert.Equal(t, "ok", read(t, idleServer, 2))
	})
}

func TestABlackHoleHidesAHangUpButKeepsDeadlines(t *testing.T) {
	simulate(t, func(t *testing.T, r *rig) {
		client, server := r.connect("a")
		r.BlackHole()
		require.NoError(t, client.SetDeadline(time.Now().Add(time.Second)))
		server.Close()
		assert.ErrorIs(t, <-blockedRead(client), os.ErrDeadlineExceeded)
	})
}

func TestPipelinedWritesShareTheirDelay(t *testing.T) {
	simulate(t, func(t *testing.T, r *rig) {
		r.Delay(time.Second)
		start := time.Now()
		client, server := r.connect("a")
		assert.Equal(t, time.Second, time.Since(start), "a dial is a round trip")

		start = time.Now()
		require.NoError(t, client.SetWriteDeadline(start.Add(time.Millisecond)), "it does not apply once bytes are sent")
		for _, text := range []string{"a", "b", "c"} {
			write(t, client, text)
		}
		assert.Equal(t, "abc", read(t, server, 3))
		assert.Equal(t, time.Second, time.Since(start))
	})
}

func TestHealReleasesDelayedBytesInOrder(t *testing.T) {
	simulate(t, func(t *testing.T, r *rig) {
		client, server := r.connect("a")
		r.Delay(time.Hour)
		start := time.Now()
		write(t, client, "first")
		r.Heal()
		write(t, client, "second")
		assert.Equal(t, "firstsecond", read(t, server, 11))
		assert.Zero(t, time.Since(start))
	})
}

func TestAFullWindowBlocksTheWriter(t *testing.T) {
	simulate(t, func(t *testing.T, r *rig) {
		client, _ := r.connect("a")
		r.Delay(time.Hour)
		require.NoError(t, client.SetWriteDeadline(time.Now().Add(time.Second)))
		n, err := client.Write(make([]byte, window+1))
		assert.ErrorIs(t, err, os.ErrDeadlineExceeded)
		assert.Equal(t, window, n)
	})
}

func TestBytesSentBeforeCloseArriveOnTime(t *testing.T) {
	simulate(t, func(t *testing.T, r *rig) {
		client, server := r.connect("a")
		r.Delay(time.Second)
		start, reading := time.Now(), blockedRead(client)
		write(t, client, "late")
		require.NoError(t, client.Close())
		assert.ErrorIs(t, <-reading, net.ErrClosed)
		assert.Zero(t, time.Since(start))

		r.Delay(time.Hour)
		arrived, err := io.ReadAll(server)
		require.NoError(t, err)
		assert.Equal(t, "late", string(arrived))
		assert.Equal(t, time.Second, time.Since(start))
	})
}

func TestAClosedConnectionDoesNotWaitForADeafServer(t *testing.T) {
	simulate(t, func(t *testing.T, r *rig) {
		client, _ := r.connect("a")
		r.Delay(time.Second)
		start := time.Now()
		write(t, client, "late")
		require.NoError(t, client.Close())
		r.couriers.Wait()
		assert.Equal(t, time.Second+grace, time.Since(start))
		assert.Empty(t, r.links["a"].conns)
	})
}

func TestClosingTheNetworkDropsDelayedBytes(t *testing.T) {
	simulate(t, func(t *testing.T, r *rig) {
		client, server := r.connect("a")
		r.Delay(time.Hour)
		write(t, client, "never")
		r.Close()
		arrived, _ := io.ReadAll(server)
		assert.Empty(t, arrived)
	})
}
