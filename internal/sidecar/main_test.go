package sidecar

import (
	"bufio"
	"context"
	"encoding/binary"
	"errors"
	"io"
	"net"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/highread-go/memcache/highread"
	"github.com/highread-go/memcache/highread/highreadtest"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

// never is a wait that no busy machine reaches.
const never = 2 * time.Minute

func newFleet(t testing.TB, options ...highreadtest.Option) (*highreadtest.Fleet, *highreadtest.Client) {
	patient := highreadtest.Configure(func(c *highread.Config) { c.Namespace, c.Timeout = "app:", 10*never })
	return highreadtest.New(t, append([]highreadtest.Option{patient}, options...)...)
}

// running is a sidecar with a client of its own.
type running struct {
	addr   string
	client *highreadtest.Client
	stop   func() error
}

func start(t testing.TB, fleet *highreadtest.Fleet, config Config) *running {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	require.NoError(t, err)
	if config.patience == 0 {
		config.patience = never
	}
	ctx, cancel := context.WithCancel(context.Background())
	s, done := &running{addr: l.Addr().String(), client: fleet.NewClient()}, make(chan error, 1)
	go func() { done <- Serve(ctx, s.client.Client, config, l) }()
	s.stop = sync.OnceValue(func() error {
		cancel()
		return <-done
	})
	t.Cleanup(func() {
		l.Close() // so that it waits for no more connections
		assert.NoError(t, s.stop())
	})
	return s
}

// startAlone returns a connection to a new sidecar, and a Go client of the same fleet.
func startAlone(t testing.TB, config Config) (*running, *caller, *highreadtest.Client) {
	fleet, client := newFleet(t)
	s := start(t, fleet, config)
	return s, dial(t, s.addr), client
}

// caller is a connection that speaks the protocols by hand.
type caller struct {
	t testing.TB
	net.Conn
	in *bufio.Reader
}

func dial(t testing.TB, addr string) *caller {
	conn, err := net.Dial("tcp", addr)
	require.NoError(t, err)
	return newCaller(t, conn)
}

func newCaller(t testing.TB, conn net.Conn) *caller {
	t.Cleanup(func() { conn.Close() })
	require.NoError(t, conn.SetDeadline(time.Now().Add(never)))
	return &caller{t, conn, bufio.NewReader(conn)}
}

// send takes "|" for a line's end.
func (c *caller) send(text string) {
	c.t.Helper()
	_, err := io.WriteString(c, strings.ReplaceAll(text, "|", "\r\n"))
	require.NoError(c.t, err)
}

// ask returns the replies to some commands.
func (c *caller) ask(text string) string {
	c.t.Helper()
	c.send(text + "mn|")
	var replies strings.Builder
	for {
		line, err := c.in.ReadString('\n')
		require.NoError(c.t, err, "after %.200q", replies.String())
		if line == "MN\r\n" {
			return strings.ReplaceAll(replies.String(), "\r\n", "|")
		}
		replies.WriteString(line)
	}
}

// last returns the replies to commands that end the connection.
func (c *caller) last(text string) string {
	c.t.Helper()
	c.send(text)
	replies, err := io.ReadAll(c.in)
	require.NoError(c.t, err)
	return strings.ReplaceAll(string(replies), "\r\n", "|")
}

func (c *caller) stat(name string) int {
	c.t.Helper()
	_, rest, _ := strings.Cut(c.ask("stats|"), "STAT "+name+" ")
	value, _, _ := strings.Cut(rest, "|")
	n, err := strconv.Atoi(value)
	require.NoError(c.t, err, name)
	return n
}

// flagOf returns the token of a flag in a meta reply.
func flagOf(reply, letter string) string {
	_, rest, _ := strings.Cut(strings.ReplaceAll(reply, "|", " "), " "+letter)
	token, _, _ := strings.Cut(rest, " ")
	return token
}

// packet is a request or a reply of the binary protocol.
type packet struct {
	opcode             byte
	status             uint16
	opaque             uint32
	cas                uint64
	extras, key, value string
}

const (
	opGet, opSet, opAppend, opGetKQ, opNoop, opLogin = 0x00, 0x01, 0x0e, 0x0d, 0x0a, 0x21
	noExtras                                         = "\x00\x00\x00\x00\x00\x00\x00\x00"
)

func (p packet) encode() []byte {
	b := binary.BigEndian.AppendUint16([]byte{0x80, p.opcode}, uint16(len(p.key)))
	b = binary.BigEndian.AppendUint32(append(b, byte(len(p.extras)), 0, 0, 0), uint32(len(p.extras+p.key+p.value)))
	b = binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint32(b, p.opaque), p.cas)
	return append(b, p.extras+p.key+p.value...)
}

// exchange returns the replies to some packets, up to the end of the connection if that comes first.
func (c *caller) exchange(requests ...packet) (replies []packet) {
	c.t.Helper()
	var all []byte
	for _, p := range append(requests, packet{opcode: opNoop}) {
		all = append(all, p.encode()...)
	}
	_, err := c.Write(all)
	require.NoError(c.t, err)
	for {
		var h [24]byte
		if _, err = io.ReadFull(c.in, h[:]); errors.Is(err, io.EOF) || err == nil && h[1] == opNoop && h[7] == 0 {
			return replies
		}
		require.NoError(c.t, err)
		body := make([]byte, binary.BigEndian.Uint32(h[8:]))
		_, err = io.ReadFull(c.in, body)
		require.NoError(c.t, err)
		keyAt, valueAt := int(h[4]), int(h[4])+int(binary.BigEndian.Uint16(h[2:]))
		replies = append(replies, packet{
			h[1], binary.BigEndian.Uint16(h[6:]), binary.BigEndian.Uint32(h[12:]), binary.BigEndian.Uint64(h[16:]),
			string(body[:keyAt]), string(body[keyAt:valueAt]), string(body[valueAt:]),
		})
		if h[1] == opNoop {
			return replies
		}
	}
}

// eventually polls on the test's own goroutine, so that the condition may fail the test.
func eventually(t testing.TB, what string, condition func() bool) {
	t.Helper()
	for began := time.Now(); !condition(); time.Sleep(10 * time.Millisecond) {
		require.Less(t, time.Since(began), never, "waiting until %s", what)
	}
}
