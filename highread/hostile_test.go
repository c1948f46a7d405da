package highread_test

import (
	"bufio"
	"context"
	"io"
	"log/slog"
	"net"
	"runtime"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/highread-go/memcache/highread"
)

type coreDialFunc = func(ctx context.Context, network, addr string) (net.Conn, error)

// coreServe returns a Dial whose connections are pipes to serve.
func coreServe(t *testing.T, serve func(conn net.Conn, addr string)) coreDialFunc {
	return func(_ context.Context, _, addr string) (net.Conn, error) {
		near, far := net.Pipe()
		stop := context.AfterFunc(t.Context(), func() { far.Close() })
		go func() {
			defer stop()
			defer far.Close()
			serve(far, addr)
		}()
		return near, nil
	}
}

func coreSay(conn net.Conn, text string) bool {
	_, err := io.WriteString(conn, text)
	return err == nil
}

// coreStub returns a Dial to servers that pass the greeting and hold no hints.
// Every other line goes to answer.
func coreStub(t *testing.T, version string, answer func(conn net.Conn, line string)) coreDialFunc {
	return coreServe(t, func(conn net.Conn, _ string) {
		for lines := bufio.NewScanner(conn); lines.Scan(); {
			switch line := lines.Text(); {
			case line == "version":
				coreSay(conn, "VERSION "+version+"\r\n")
			case strings.HasPrefix(line, "stats"):
				coreSay(conn, "STAT item_size_max 1073741824\r\nEND\r\n")
			case strings.HasPrefix(line, "mg ~hr~"):
				coreSay(conn, "EN\r\n")
			default:
				answer(conn, line)
			}
		}
	})
}

// coreHit answers a Get or a GetMulti of one key, with the key as its value.
func coreHit(line string) string {
	words := strings.Fields(line)
	if words[0] == "get" {
		return "VALUE " + words[1] + " 0 1\r\n" + words[1] + "\r\nEND\r\n"
	}
	return "VA 1 f0 c1 t-1 " + words[len(words)-1] + "\r\n" + words[1] + "\r\n"
}

// This test is not parallel, because it measures the whole process's memory.
func TestABadReplyCostsOneConnectionAndLittleMemory(t *testing.T) {
	for name, tc := range map[string]struct{ call, reply, repeat string }{
		"garbage":               {"Get", "\x00\xff\r\n", ""},
		"a syntax error":        {"Get", "CLIENT_ERROR bad command line format\r\n", ""},
		"another's reply":       {"Get", "VA 1 f0 O60000\r\nx\r\n", ""},
		"a cut line":            {"Get", "VA 1", ""},
		"a cut value":           {"Get", "VA 9 f0 OPAQUE\r\nx", ""},
		"an overlong value":     {"Get", "VA 1 f0 OPAQUE\r\nxxx\r\n", ""},
		"a gigabyte announced":  {"Get", "VA 1000000000 f0 OPAQUE\r\nx", ""},
		"an impossible length":  {"Get", "VA 99999999999999 f0 OPAQUE\r\n", "x"},
		"an endless line":       {"Get", "VA", "x"},
		"another's key":         {"GetMulti", "VALUE x 0 1\r\nx\r\nEND\r\n", ""},
		"no END":                {"GetMulti", "VALUE k 0 1\r\nx\r\n", ""},
		"a gigabyte among many": {"GetMulti", "VALUE k 0 1000000000\r\nx", ""},
		"endless values":        {"GetMulti", "", "VALUE k 0 1\r\nx\r\n"},
	} {
		t.Run(name, func(t *testing.T) {
			var misbehaved atomic.Bool
			c := coreClient(t, highread.Config{Alpha: []string{"a"}, Dial: coreStub(t, "1.6.18", func(conn net.Conn, line string) {
				if misbehaved.Swap(true) {
					coreSay(conn, coreHit(line))
					return
				}
				defer conn.Close()
				open := coreSay(conn, strings.Replace(tc.reply, " OPAQUE", line[strings.LastIndexByte(line, ' '):], 1))
				for sent := 0; open && tc.repeat != "" && sent < 64<<20; sent += 1024 * len(tc.repeat) {
					open = coreSay(conn, strings.Repeat(tc.repeat, 1024))
				}
			})})
			var before, after runtime.MemStats
			runtime.ReadMemStats(&before)
			if tc.call == "Get" {
				assert.Equal(t, "k", coreGet(t, c, "k"))
			} else {
				got, err := c.GetMulti(t.Context(), []string{"k"})
				require.NoError(t, err)
				assert.Equal(t, "k", string(got["k"]))
			}
			runtime.ReadMemStats(&after)
			assert.Less(t, after.TotalAlloc-before.TotalAlloc, uint64(16<<20))
			assert.True(t, c.Health()[0].Up)
			assert.EqualValues(t, 1, c.Health()[0].Errors)
		})
	}
}

func TestAServerThatCannotBeUsedIsExplained(t *testing.T) {
	virtually(t, func(t *testing.T) {
		for reply, want := range map[string]string{
			"HTTP/1.1 400 Bad Request\r\n\r\n":    "not memcached",
			"-ERR unknown command 'version'\r\n":  "not memcached",
			"ERROR\r\n":                           "not memcached",
			strings.Repeat("\x00", 20_000):        "not memcached",
			"VERSION 1.5.22\r\n":                  `"1.5.22" is too old`,
			"ERROR Too many open connections\r\n": "too many open connections",
			"":                                    "may want TLS",
			"\x15\x03\x03\x00\x02\x02\n":          "may want TLS",
		} {
			c := coreClient(t, highread.Config{Alpha: []string{"a"}, Dial: coreServe(t, func(conn net.Conn, _ string) {
				if bufio.NewScanner(conn).Scan() {
					coreSay(conn, reply)
				}
			})})
			err := coreGetErr(t, c, "k")
			assert.ErrorIs(t, err, highread.ErrUnavailable)
			assert.ErrorContains(t, err, want)
			assert.ErrorContains(t, c.Health()[0].Err, want)
		}
	})
}

func TestRepliesFromBefore1618AreUnderstood(t *testing.T) {
	virtually(t, func(t *testing.T) {
		c := coreClient(t, highread.Config{Alpha: []string{"a"}, Dial: coreStub(t, "1.6.13", func(conn net.Conn, line string) {
			if strings.HasPrefix(line, "mg absent") {
				coreSay(conn, "EN \r\n")
			} else {
				coreSay(conn, strings.ReplaceAll(coreHit(line), " f", "  f"))
			}
		})})
		assert.Equal(t, highread.ErrMiss, coreGetErr(t, c, "absent"))
		assert.Equal(t, "k", coreGet(t, c, "k"))
		coreAssertNoPenalty(t, c)
	})
}

func TestALateReplyNeverReachesAnotherCall(t *testing.T) {
	virtually(t, func(t *testing.T) {
		for name, timeout := range map[string]time.Duration{"the client times out": 300 * time.Millisecond, "the caller leaves": patience} {
			ctx, leave := context.WithCancel(t.Context())
			late := make(chan struct{})
			c := coreClient(t, highread.Config{Alpha: []string{"a"}, Timeout: timeout, Dial: coreStub(t, "1.6.18", func(conn net.Conn, line string) {
				if strings.HasPrefix(line, "mg a ") {
					if timeout == patience {
						leave()
					}
					<-late
				}
				coreSay(conn, coreHit(line))
			})})
			_, err := c.Get(ctx, "a")
			assert.Error(t, err, name)
			leave()
			close(late)
			coreEventually(t, "a read succeeds after "+name, func() bool {
				value, err := c.Get(t.Context(), "b")
				require.NotEqual(t, "a", string(value))
				return err == nil
			})
		}
	})
}

func TestAnEchoedPasswordStaysOutOfErrorsAndLogs(t *testing.T) {
	virtually(t, func(t *testing.T) {
		for _, echo := range []string{"CLIENT_ERROR bad login ECHO\r\n", "ECHO\r\n", "STORED\r\nECHO\r\n", "STORED\r\nERROR ECHO\r\n"} {
			var log coreLog
			c := coreClient(t, highread.Config{
				Alpha: []string{"a"}, Username: "user", Password: "hunter2", Logger: slog.New(slog.NewTextHandler(&log, nil)),
				Dial: coreServe(t, func(conn net.Conn, _ string) {
					lines := bufio.NewScanner(conn)
					if lines.Scan() && coreSay(conn, "CLIENT_ERROR unauthenticated\r\n") && lines.Scan() && lines.Scan() {
						coreSay(conn, strings.Replace(echo, "ECHO", lines.Text(), 1))
						lines.Scan()
					}
				}),
			})
			err := coreGetErr(t, c, "k")
			require.ErrorContains(t, err, "authentication failed", "%q", echo)
			log.await(t, "server down")
			assert.NotContains(t, err.Error()+log.String(), "hunter2")
		}
	})
}
