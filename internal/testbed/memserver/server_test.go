package memserver

import (
	"io"
	"net"
	"os"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/highread-go/memcache/internal/testbed/rawcmd"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

// A rig is a server whose clock moves only when told.
type rig struct {
	*Server
	t       *testing.T
	seconds atomic.Int64
}

func newRig(t *testing.T, args ...string) *rig {
	r := &rig{t: t}
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	require.NoError(t, err)
	r.Server, err = Options{}.serve(listener, args, func() time.Time { return time.Unix(1_800_000_000+r.seconds.Load(), 0) })
	require.NoError(t, err)
	t.Cleanup(r.Close)
	return r
}

func (r *rig) send(text string) string {
	reply, err := rawcmd.Target{Addr: r.Addr()}.Send(text)
	assert.NoError(r.t, err)
	return reply
}

func (r *rig) dial(text string) net.Conn {
	conn, err := net.Dial("tcp", r.Addr())
	require.NoError(r.t, err)
	r.t.Cleanup(func() { conn.Close() })
	_, err = io.WriteString(conn, text)
	require.NoError(r.t, err)
	return conn
}

func TestItemsExpireOnTheSecond(t *testing.T) {
	r := newRig(t)
	r.send("ms a 1 T10\r\nx\r\nms b 1 T1800000020\r\nx\r\n")
	r.seconds.Store(9)
	assert.Equal(t, "HD t1 l9\r\nHD t11\r\n", r.send("mg a t l\r\nmg b t\r\n"))
	r.seconds.Store(10)
	assert.Equal(t, "EN\r\nHD\r\n", r.send("mg a\r\nmg b\r\n"))
}

func TestADelayedFlushTakesWhatWasWrittenWhileItWaited(t *testing.T) {
	r := newRig(t)
	r.send("flush_all 10\r\n")
	r.seconds.Store(5)
	assert.Equal(t, "HD\r\nHD\r\n", r.send("ms a 1\r\nx\r\nmg a\r\n"))
	r.seconds.Store(10)
	assert.Equal(t, "EN\r\nHD\r\nHD\r\n", r.send("mg a\r\nms a 1\r\nx\r\nmg a\r\n"))
}

func TestEveryRunHasItsOwnPid(t *testing.T) {
	assert.NotEqual(t, newRig(t).pid, newRig(t).pid)
}

func TestAFrozenServerRunsAbandonedRequestsWhenThawed(t *testing.T) {
	r := newRig(t)
	r.Freeze()
	// More than one buffer's worth, so that replies fail before the last request is read.
	conn := r.dial(strings.Repeat("mn\r\n", 10_000) + "ms late 1\r\nx\r\n")
	require.NoError(t, conn.SetReadDeadline(time.Now().Add(30*time.Millisecond)))
	_, err := conn.Read(make([]byte, 1))
	require.ErrorIs(t, err, os.ErrDeadlineExceeded)
	conn.Close()

	r.Thaw()
	assert.Eventually(t, func() bool { return r.send("mg late\r\n") == "HD\r\n" }, 5*time.Second, time.Millisecond)
}

func TestClosingAFrozenServerAnswersNothing(t *testing.T) {
	r := newRig(t)
	r.Freeze()
	conn := r.dial("mn\r\nbogus\r\nms a\r\n")
	r.Close()
	reply, _ := io.ReadAll(conn) // ends in EOF or a reset
	assert.Empty(t, reply)
}

func TestShutdownStopsTheServerWhenAllowed(t *testing.T) {
	r := newRig(t, "-A")
	assert.Empty(t, r.send("shutdown\r\n"))
	assert.False(t, r.run(func() {}))
}

func TestMissingFeaturesAreRefusedNotIgnored(t *testing.T) {
	r := newRig(t)
	for _, command := range []string{"mg a R30\r\n", "md a I\r\n", "ms YQ== 1 b\r\nx\r\n"} {
		assert.Regexp(t, `^CLIENT_ERROR flag . is not supported by the in-process server\r\n$`, r.send(command))
	}
}

func TestBadArgumentsAreExplained(t *testing.T) {
	for args, want := range map[string]string{
		"-o modern":  `"-o" needs real memcached`,
		"x":          `"x" needs real memcached`,
		"-I":         "-I needs a value",
		"-I 1k":      "multiple of 512k",
		"-I 40m":     "at most half",
		"-m lots":    "number of megabytes",
		"-f 1":       "greater than 1",
		"-n 0":       "number of bytes",
		"-Y missing": "-Y missing",
	} {
		_, err := Start("127.0.0.1:0", strings.Fields(args)...)
		assert.ErrorContains(t, err, want)
	}
}
