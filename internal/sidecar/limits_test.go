package sidecar

import (
	"context"
	"crypto/tls"
	"fmt"
	"io"
	"net"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/highread-go/memcache/highread"
	"github.com/highread-go/memcache/highread/highreadtest"
	"github.com/highread-go/memcache/internal/sidecar/wire"
	"github.com/highread-go/memcache/internal/testbed/cert"
	"github.com/highread-go/memcache/internal/testbed/race"
)

func TestAValueNeverBecomesACommand(t *testing.T) {
	t.Parallel()
	s, c, _ := startAlone(t, Config{MaxValue: 20})
	require.Equal(t, "STORED|", c.ask("set safe 0 0 1|x|"))
	const value, badFormat = "delete safe|", "CLIENT_ERROR bad command line format|"
	for line, want := range map[string]string{ // the value's end is known
		"set " + strings.Repeat("k", 251) + " 0 0 11|": badFormat,
		"ms " + strings.Repeat("k", 251) + " 11|":      badFormat,
		"set k flags 0 11|":                            badFormat,
		"ms k 11 Tx|":                                  "CLIENT_ERROR bad token in command line format|",
		"add k 0 0 24|" + value:                        "SERVER_ERROR object too large for cache|",
	} {
		assert.Equal(t, want, c.ask(line+value), line)
	}
	for line, want := range map[string]string{ // it is not
		"set k 0 0 -1|": badFormat, "set k 0 0 4294967296|": badFormat, "set k 0 0|": badFormat, "set k 1 0 0 11|": badFormat, "ms k|": badFormat, "ms k S11|": badFormat,
		"set k flags 0 1|xx|": badFormat + "CLIENT_ERROR bad data chunk|", "ms two 2 words 13|the |": `CLIENT_ERROR invalid flag: "w" is not supported in this command|CLIENT_ERROR bad data chunk|`,
		"add k 0 0 21|" + strings.Repeat("x", 23): "SERVER_ERROR object too large for cache|CLIENT_ERROR bad data chunk|",
		"set k 0 0 1 noreply|xx|":                 "CLIENT_ERROR bad data chunk|", "POST / HTTP/1.1|": "ERROR|",
		strings.Repeat("x", wire.MaxLine): "CLIENT_ERROR line too long|",
	} {
		assert.Equal(t, want, dial(t, s.addr).last(line+value), "%.40s", line)
	}
	inner := string(packet{opcode: 0x04, key: "safe"}.encode())
	replies := dial(t, s.addr).exchange(packet{opcode: opSet, extras: noExtras, key: "k", value: inner}, packet{opcode: opGet, key: "k", value: inner})
	assert.Equal(t, []packet{{opcode: opSet, status: 3, value: "Too large."}, {status: 4, value: "Invalid arguments"}}, replies)
	assert.Equal(t, "HD|", c.ask("mg safe|"))
}

func TestASetThatIsTooLargeRemovesTheOldValue(t *testing.T) {
	t.Parallel()
	_, c, _ := startAlone(t, Config{MaxValue: 2})
	assert.Equal(t, "STORED|SERVER_ERROR object too large for cache|END|", c.ask("set k 0 0 1|x|set k 0 0 3|xxx|get k|"))
}

func TestRequestsOfEverySizeGetThroughAndGiveTheirMemoryBack(t *testing.T) {
	t.Parallel()
	s, c, _ := startAlone(t, Config{})
	binary := dial(t, s.addr)
	for _, size := range []int{idleBuffer - 20, idleBuffer, allowance - 20, allowance, 3 * allowance} {
		value := strings.Repeat("v", size)
		set := fmt.Sprintf("ms k %d|%s|", size, value)
		require.Equal(t, fmt.Sprintf("HD|HD|VA %d|%s|", size, value), c.ask(set+set+"mg k v|"))
		replies := binary.exchange(packet{opcode: opAppend, key: "k", value: value}, packet{opcode: opGet, key: "k"})
		require.Equal(t, value+value, replies[1].value)
	}
	assert.Equal(t, "STORED|VALUE last 0 0||END|", c.ask("set last 0 0 0||get"+strings.Repeat(" "+strings.Repeat("k", 250), 400)+" last|"))
	eventually(t, "nothing is held", func() bool { return c.stat("highread_buffered_bytes") == 0 })
}

func TestAConnectionPastTheLimitIsRefusedAtOnce(t *testing.T) {
	t.Parallel()
	s, c, _ := startAlone(t, Config{MaxConnections: 1})
	c.ask("")
	assert.Equal(t, "ERROR Too many open connections|", dial(t, s.addr).last(""))
	assert.Equal(t, 1, c.stat("rejected_connections"))
}

func TestStuckClientsAreDroppedWhenMemoryIsScarce(t *testing.T) {
	t.Parallel()
	const size, limit = 500_000, 900_000
	s, c, client := startAlone(t, Config{MaxBuffered: limit, stallNotice: 50 * time.Millisecond})
	require.NoError(t, client.SetMulti(t.Context(), map[string][]byte{"small": []byte("x"), "middling": make([]byte, 200), "large": make([]byte, size)}, 0))
	for i, stuck := range []string{ // on a large reply, a large value, and the small replies to a large line
		"get" + strings.Repeat(" large", 1000) + "|", fmt.Sprintf("set large 0 0 %d|%*d", size, 2*allowance, 0), "get" + strings.Repeat(" middling", 50_000) + "|",
	} {
		eventually(t, "nothing is held", func() bool { return c.stat("highread_buffered_bytes") == 0 })
		dial(t, s.addr).send(stuck)
		eventually(t, "it is dropped", func() bool {
			require.Equal(t, "VA 1|x|", c.ask("mg small v|"))
			require.LessOrEqual(t, c.stat("highread_buffered_bytes"), limit)
			return c.stat("highread_stalled_connections") > i
		})
	}
}

func TestAnnouncingALargeValueTakesNoMemory(t *testing.T) {
	t.Parallel()
	s, c, _ := startAlone(t, Config{MaxBuffered: 900_000, stallNotice: never})
	stuck := dial(t, s.addr)
	stuck.send("mn|set k 0 0 800000|v")
	_, err := stuck.in.ReadString('\n')
	require.NoError(t, err)
	assert.Equal(t, "STORED|", c.ask(fmt.Sprintf("set k 0 0 800000|%800000d|", 0)))
}

// Each read of a value is held up, as by a slow link, so that all that would be in flight together are.
func TestFewLargeValuesAreReadAtOnceAndASmallOneWaitsForNone(t *testing.T) {
	t.Parallel()
	const size, guessers, turns = largeInFlight / 8, maxGuesses / 2, 8
	var asked atomic.Int32
	slow, release := context.WithCancel(t.Context())
	defer release()
	fleet, client := newFleet(t, highreadtest.Configure(func(c *highread.Config) {
		c.Hooks.OnCall = func(ctx context.Context, call highread.Call) (context.Context, func(highread.Result)) {
			if (call.Op == "Get" || call.Op == "GetItems") && len(call.Keys) > 0 && strings.HasPrefix(call.Keys[0], "large") {
				asked.Add(int32(len(call.Keys)))
				<-slow.Done()
			}
			return ctx, nil
		}
	}))
	s, large := start(t, fleet, Config{stallNotice: never}), make([]byte, size)
	require.NoError(t, client.SetMulti(t.Context(), map[string][]byte{"small": []byte("x"), "large1": large, "large2": large}, 0))
	var callers []*caller
	read := func(connections int, inFlight int32) {
		for range connections {
			c := dial(t, s.addr)
			c.send("get large1 large2|")
			callers = append(callers, c)
		}
		eventually(t, "the reads have begun", func() bool { return asked.Load() >= inFlight })
	}
	read(guessers, maxGuesses)
	read(turns+2, maxGuesses+turns)
	assert.Equal(t, "VALUE small 0 1|x|END|EN|", dial(t, s.addr).ask("get absent small|mg none v|"))
	assert.EqualValues(t, maxGuesses+turns, asked.Load())
	release()
	for _, c := range callers {
		assert.Equal(t, 2, strings.Count(c.ask(""), "VALUE large"))
	}
}

func TestALongReadOfKeysNotSeenBeforeKeepsItsOrder(t *testing.T) {
	t.Parallel()
	_, c, client := startAlone(t, Config{})
	values, get, want := map[string][]byte{}, "get", ""
	for i := range 3 * maxGuesses {
		key := fmt.Sprint("k", i)
		if get += " " + key; i%3 > 0 {
			values[key] = fmt.Appendf(nil, "%*d", max(i%20/19*largeValue, 1), i)
			want += fmt.Sprintf("VALUE %s 0 %d|%s|", key, len(values[key]), values[key])
		}
	}
	require.NoError(t, client.SetMulti(t.Context(), values, 0))
	assert.Equal(t, want+"END|", c.ask(get+"|"))
}

func TestWithNoMemoryLeftLargeRequestsAreRefused(t *testing.T) {
	t.Parallel()
	_, c, client := startAlone(t, Config{MaxBuffered: 3 * allowance})
	require.NoError(t, client.SetMulti(t.Context(), map[string][]byte{"huge": make([]byte, 4*allowance), "large": make([]byte, 2*allowance)}, 0))
	refusal := "SERVER_ERROR " + wire.ErrNoMemory.Error() + "|"
	assert.Equal(t, refusal+refusal, c.ask(fmt.Sprintf("get huge|add k 0 0 %d|%s|", 4*allowance, strings.Repeat("v", 4*allowance))))
	assert.Equal(t, 3, strings.Count(c.ask("get large large large|"), "VALUE large"), "they fit one at a time")
}

func TestAValueThatCannotBeSentIsNotReadAgainAndAgain(t *testing.T) {
	t.Parallel()
	var reads atomic.Int32
	fleet, client := newFleet(t, highreadtest.Configure(func(c *highread.Config) {
		c.Hooks.OnCall = func(ctx context.Context, call highread.Call) (context.Context, func(highread.Result)) {
			if strings.HasPrefix(call.Op, "Get") {
				reads.Add(int32(len(call.Keys)))
			}
			return ctx, nil
		}
	}))
	require.NoError(t, client.Set(t.Context(), "huge", make([]byte, 2*largeValue), 0))
	c := dial(t, start(t, fleet, Config{MaxBuffered: largeValue}).addr)
	assert.Equal(t, 2, strings.Count(c.ask("mg huge v|")+c.ask("get"+strings.Repeat(" huge", 100)+"|"), "SERVER_ERROR"))
	assert.EqualValues(t, 2, reads.Load())

	require.NoError(t, client.Set(t.Context(), "huge", nil, 0))
	assert.Equal(t, "VA 0||", c.ask("mg huge v|"))
}

func TestStoppingFinishesTheWritesThatWereSent(t *testing.T) {
	t.Parallel()
	s, c, client := startAlone(t, Config{})
	idle, gone := dial(t, s.addr), dial(t, s.addr)
	require.Empty(t, idle.ask("")+gone.ask("")+c.ask(""))
	var keys []string
	for n, writer := range []*caller{c, gone} {
		var sets strings.Builder
		for i := range race.Pick(1000, 200) {
			keys = append(keys, fmt.Sprint(n, ".", i))
			fmt.Fprintf(&sets, "set %s 0 0 300 noreply|%300d|", keys[len(keys)-1], i)
		}
		writer.send(sets.String())
	}
	gone.Close()
	require.NoError(t, s.stop())
	found, err := client.GetMulti(t.Context(), keys)
	require.NoError(t, err)
	assert.Equal(t, len(keys), len(found))
	assert.Empty(t, idle.last(""))
}

// A pausedListener and its sockets are late with their first calls, as in a process that is throttled.
type pausedListener struct {
	*net.TCPListener
	pause sync.Once
}

func (l *pausedListener) Accept() (net.Conn, error) {
	l.pause.Do(func() { time.Sleep(2 * acceptGrace) })
	socket, err := l.TCPListener.Accept()
	return &pausedSocket{Conn: socket}, err
}

type pausedSocket struct {
	net.Conn
	pause sync.Once
}

func (s *pausedSocket) Read(p []byte) (int, error) {
	s.pause.Do(func() { time.Sleep(quietLimit + 2*acceptGrace) })
	return s.Conn.Read(p)
}

func TestAPauseWhileStoppingLosesNoWrite(t *testing.T) {
	t.Parallel()
	fleet, client := newFleet(t)
	l, err := net.ListenTCP("tcp", &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1)})
	require.NoError(t, err)
	c := dial(t, l.Addr().String())
	c.send("set k 0 0 1 noreply|x|")
	c.Close()
	stopped, stop := context.WithCancel(t.Context())
	stop()
	require.NoError(t, Serve(stopped, fleet.NewClient().Client, Config{}, &pausedListener{TCPListener: l}))
	_, err = client.Get(t.Context(), "k")
	assert.NoError(t, err)
}

func TestAClientThatNeverRestsOrNeverReadsDoesNotHoldUpAStop(t *testing.T) {
	t.Parallel()
	s, c, client := startAlone(t, Config{})
	require.NoError(t, client.Set(t.Context(), "k", make([]byte, 500_000), 0))
	deaf := dial(t, s.addr)
	require.Empty(t, deaf.ask("")+c.ask(""))
	deaf.send("get" + strings.Repeat(" k", 40) + "|set after 0 0 0 noreply||")
	stopped := make(chan error, 1)
	go func() { stopped <- s.stop() }()
	for err := error(nil); err == nil; _, err = c.in.ReadString('\n') {
		_, _ = io.WriteString(c, "mn\r\n") // the read will fail too
	}
	require.NoError(t, <-stopped)
	_, err := client.Get(t.Context(), "after")
	assert.NoError(t, err)
}

func TestALoginIsNeededFirstInEveryProtocol(t *testing.T) {
	t.Parallel()
	certificate, err := cert.New()
	require.NoError(t, err)
	logins, err := ParseLogins("ann:old\n\nann:open: sesame\n")
	require.NoError(t, err)
	fleet, _ := newFleet(t)
	s := start(t, fleet, Config{TLS: certificate.Server(), Logins: logins})
	connect := func() *caller {
		conn, err := tls.Dial("tcp", s.addr, certificate.Client())
		require.NoError(t, err)
		return newCaller(t, conn)
	}
	assert.Equal(t, "STORED|END|STORED|", connect().ask("set auth 0 0 16|ann open: sesame|get auth|set k 0 0 1|x|"))
	for command, want := range map[string]string{
		"get k|": "unauthenticated", "md k|": "unauthenticated", "stats|": "unauthenticated", strings.Repeat("x", 3000): "unauthenticated",
		"set k 0 0 7|ann new|get k|": "authentication failure", "set k 0 0 2000000|": "authentication failure", "set k 0 0 9000|": "authentication failure",
	} {
		assert.Equal(t, "CLIENT_ERROR "+want+"|", connect().last(command), "%.40s", command)
	}
	get, login := packet{opcode: opGet, key: "k"}, packet{opcode: opLogin, key: "PLAIN", value: "\x00ann\x00old"}
	replies := connect().exchange(packet{opcode: 0x20}, login, get)
	assert.Equal(t, []string{"PLAIN", "Authenticated", "x"}, []string{replies[0].value, replies[1].value, replies[2].value})
	login.value += "er"
	assert.Equal(t, []packet{{opcode: opLogin, status: 0x20, value: "Auth failure."}}, connect().exchange(login, get))
	assert.Equal(t, []packet{{status: 0x20, value: "Auth failure."}}, connect().exchange(get, get))

	for _, bad := range []string{"", "secret", "ann:", "a b:secret"} {
		_, err := ParseLogins(bad)
		require.Error(t, err)
		assert.NotContains(t, err.Error(), "secret")
	}
}
