package sidecar

import (
	"context"
	"fmt"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/highread-go/memcache/highread"
	"github.com/highread-go/memcache/internal/sidecar/wire"
)

func TestGoProgramsSeeTheSameKeysFlagsAndTTLs(t *testing.T) {
	t.Parallel()
	_, c, client := startAlone(t, Config{})
	require.Equal(t, "STORED|HD|", c.ask(fmt.Sprintf("set theirs 7 %d 2|hi|ms YSBi 1 b|x|", time.Now().Unix()+100_000)))
	it, err := client.GetItem(t.Context(), "theirs")
	require.NoError(t, err)
	assert.Equal(t, "hi 7", fmt.Sprintf("%s %d", it.Value, it.Flags))
	assert.InDelta(t, 100_000, it.TTL.Seconds(), never.Seconds())
	_, err = client.Get(t.Context(), "a b")
	assert.NoError(t, err)

	require.NoError(t, client.Set(t.Context(), "ours", []byte("yo"), 0, highread.WithFlags(9)))
	assert.Equal(t, "VA 2 f9 t-1|yo|", c.ask("mg ours v f t|"))
}

// These are the differences that docs/serve.md lists, and the edges that random commands avoid.
func TestRepliesThatAreNotComparedWithMemcached(t *testing.T) {
	t.Parallel()
	_, c, _ := startAlone(t, Config{})
	for _, exchange := range [][2]string{
		{"set n 0 0 20|18446744073709551615|incr n 2|decr n 5|", "STORED|1|0|"},
		{"ma new N0 q|ma new v|", "VA 1|1|"},
		{"ms timed 1 T100000|1|ma timed T0 q|mg timed t v|", "HD|VA 1 t-1|2|"},
		{"mg n F1|", `CLIENT_ERROR invalid flag: "F" is not supported in this command|`},
		{"ms n 4 I C5|quit|", `CLIENT_ERROR invalid flag: "I" is not supported in this command|`},
		{"ms n 4 ME C5|quit|", `CLIENT_ERROR invalid flag: "C" is not supported with "ME"|`},
		{"md n I C5|md n T5|", `CLIENT_ERROR invalid flag: "C" is not supported with "I"|CLIENT_ERROR invalid flag: "T" is not supported without "I"|`},
		{"set old 0 0 1|x|md old I T30|mg old v|md old I|", "STORED|HD|EN|NF|"},
		{"set k 1752321280 0 1|x|", "SERVER_ERROR highread: Set: option WithFlags: the flags 0x68724d00 are reserved for markers|"},
		{"flush_all|get new|", "CLIENT_ERROR flush_all not allowed|VALUE new 0 1|1|END|"},
		{"me n|shutdown|lru_crawler metadump all|stats cachedump 1 0|stats slabs|", "ERROR|ERROR|ERROR|ERROR|END|"},
	} {
		assert.Equal(t, exchange[1], c.ask(exchange[0]), exchange[0])
	}
}

func TestFlushAllRemovesOnlyTheNamespace(t *testing.T) {
	t.Parallel()
	fleet, _ := newFleet(t)
	server := fleet.Alpha()[0]
	server.Command("set other 0 0 1\r\nx")
	c := dial(t, start(t, fleet, Config{AllowFlush: true}).addr)
	assert.Equal(t, "CLIENT_ERROR a delayed flush_all is not supported|HD|", c.ask("set k 0 0 1 noreply|x|flush_all 60|mg k|"))
	assert.Equal(t, "OK|END|", c.ask("flush_all|get k|"))
	_, kept := server.Peek("other")
	assert.True(t, kept)
}

func TestACASWorksThroughAnotherSidecarAndNoticesAnyWrite(t *testing.T) {
	t.Parallel()
	fleet, client := newFleet(t)
	one, other := dial(t, start(t, fleet, Config{}).addr), dial(t, start(t, fleet, Config{}).addr)
	cas := flagOf(one.ask("ms k 1 c|x|"), "c")
	assert.Equal(t, "STORED|EXISTS|", other.ask(strings.Repeat("cas k 0 0 1 "+cas+"|x|", 2)))
	cas = flagOf(other.ask("mg k c|"), "c")
	require.NoError(t, client.Set(t.Context(), "k", []byte("x"), 0))
	assert.Equal(t, "EX|", one.ask("md k C"+cas+"|"), "the value was the same")
	for range 20 {
		_, err := strconv.ParseInt(flagOf(one.ask("ms k 1 c|x|"), "c"), 10, 64)
		require.NoError(t, err, "PHP and Java need a CAS that fits a signed number")
	}
}

func TestTheCASOfAWriteDoesNotStandForALaterOne(t *testing.T) {
	t.Parallel()
	fleet, client := newFleet(t)
	overtaken := fleet.NewClient(func(c *highread.Config) {
		c.Hooks.OnCall = func(ctx context.Context, call highread.Call) (context.Context, func(highread.Result)) {
			if call.Op == "GetItem" {
				assert.NoError(t, client.Set(ctx, "k", []byte("later"), 0))
			}
			return ctx, nil
		}
	})
	s := newStore(overtaken.Client, never)
	result := s.do(t.Context(), &wire.Request{Op: wire.Set, Key: "k", Value: []byte("first"), Want: wire.WantCAS})
	require.NoError(t, result.Err)
	assert.ErrorIs(t, client.CompareAndSwap(t.Context(), "k", nil, 0, highread.CASToken(result.Item.CAS)), highread.ErrConflict)
}

func TestRacingSidecarsLoseNoUpdate(t *testing.T) {
	t.Parallel()
	fleet, _ := newFleet(t)
	sidecars := []*running{start(t, fleet, Config{}), start(t, fleet, Config{})}
	first := dial(t, sidecars[0].addr)
	first.ask("set n 0 0 1|0|")
	var racing sync.WaitGroup
	for i := range 4 {
		c := dial(t, sidecars[i%2].addr)
		racing.Add(1)
		go func() {
			defer racing.Done()
			for done := 0; done < 10; {
				reply := c.ask("incr n 1000 noreply|decr n 1000 noreply|mg n v c|")
				n, _ := strconv.Atoi(strings.TrimSpace(strings.Split(reply, "|")[1]))
				if next := strconv.Itoa(n + 1); c.ask(fmt.Sprintf("ms n %d C%s|%s|", len(next), flagOf(reply, "c"), next)) == "HD|" {
					done++
				}
			}
		}()
	}
	racing.Wait()
	assert.Equal(t, "40|", first.ask("incr n 0|"))
}

func TestAnOutageIsAnErrorAndNotAMiss(t *testing.T) {
	t.Parallel()
	s, c, _ := startAlone(t, Config{})
	require.Equal(t, "STORED|", c.ask("set k 0 0 1|1|"))
	s.client.Cut()
	for _, command := range []string{"get k|", "gets k a b|", "get" + strings.Repeat(" new", 2*maxGuesses) + "|", "gat 1 k a|", "mg k v q|", "mg k N30|", "set k 0 0 1|x|", "delete k|", "md k q|", "incr k 1|", "touch k 1|"} {
		assert.Regexp(t, `^SERVER_ERROR [^|]*\|$`, c.ask(command), command)
	}
	assert.Empty(t, c.ask("set k 0 0 1 noreply|x|"), "an error would be taken for the next reply")
	assert.Positive(t, c.stat("highread_errors"))

	binary, loud, quiet := dial(t, s.addr), packet{opcode: opGet, key: "k"}, packet{opcode: opGetKQ, key: "k"}
	failed := func(requests ...packet) (opcodes []byte) {
		for _, reply := range binary.exchange(requests...) {
			assert.EqualValues(t, 0x86, reply.status)
			opcodes = append(opcodes, reply.opcode)
		}
		return opcodes
	}
	assert.Equal(t, []byte{opNoop}, failed(quiet, quiet), "Dalli stops reading at the first error")
	assert.Equal(t, []byte{opGetKQ, opGet}, failed(quiet, loud))
}

func TestAPipelineIsDoneInStepsThatKeepItsOrder(t *testing.T) {
	t.Parallel()
	var calls []call
	decoder := wire.Decoder{MaxValue: 1}
	for in := []byte(strings.ReplaceAll("get a b|mg a v|set a 0 0 0||set b 0 0 0||set a 0 0 0||delete lock|get a|mg a t|mg a t|mn|mn|", "|", "\r\n")); len(in) > 0; {
		var r wire.Request
		used, _ := decoder.Next(in, &r)
		in, calls = in[used:], append(calls, call{Request: r})
	}
	var steps []int
	for ; len(calls) > 0; calls = calls[steps[len(steps)-1]:] {
		steps = append(steps, together(calls))
	}
	assert.Equal(t, []int{3, 2, 1, 1, 1, 1, 1, 1, 1}, steps)
}

func TestStatsCountAsMemcachedDoes(t *testing.T) {
	t.Parallel()
	_, c, _ := startAlone(t, Config{})
	c.ask("set k 0 0 1|1|get k k none|incr k 1|decr none 1|cas k 0 0 1 5|x|touch k 0|delete none|")
	for name, want := range map[string]int{
		"cmd_get": 3, "get_hits": 2, "get_misses": 1, "cmd_set": 2, "incr_hits": 1, "decr_misses": 1, "cas_badval": 1, "touch_hits": 1,
		"delete_misses": 1, "curr_connections": 1, "highread_errors": 0, "highread_servers_answering": 4, "limit_maxbytes": 4 * 64 << 20,
	} {
		assert.Equal(t, want, c.stat(name), name)
	}
	assert.Equal(t, "RESET|", c.ask("stats reset|"))
	assert.Zero(t, c.stat("cmd_get"))
}

func TestAnIdleSidecarRefillsAServer(t *testing.T) {
	t.Parallel()
	fleet, client := newFleet(t)
	require.NoError(t, client.Set(t.Context(), "k", []byte("v"), 0))
	client.Close()
	start(t, fleet, Config{})
	server := fleet.Beta()[1]
	server.Restart()
	eventually(t, "the key is back", func() bool {
		_, found := server.Peek("app:k")
		return found
	})
}
