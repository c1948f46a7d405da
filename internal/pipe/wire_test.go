package pipe

import (
	"context"
	"io"
	"strconv"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/highread-go/memcache/internal/meta"
)

func openWire(t *testing.T, o *Options) *Wire {
	t.Helper()
	w, err := Open(t.Context(), o)
	require.NoError(t, err)
	t.Cleanup(w.Close)
	return w
}

func TestTheGreetingLearnsTheServersLimits(t *testing.T) {
	addr := startServer(t, "-I", "2m", "-X").Addr()
	first := openWire(t, optionsFor(addr)).Info
	assert.Equal(t, &Info{At: first.At, Boot: first.Boot, MaxItem: 2 << 20, Memory: 64 << 20, Empty: true, NoDump: true, StartedBy: first.StartedBy, Time: first.Time, Remote: addr}, first)

	l := watch(t, optionsFor(addr))
	require.True(t, l.do(set("k", "v")).OK())
	assert.Equal(t, first.Boot, l.info.Load().Boot)
	assert.False(t, openWire(t, optionsFor(addr)).Info.Empty)
}

func TestAServerWithNoStatisticsIsNotAssumedEmpty(t *testing.T) {
	info := openWire(t, optionsFor(startScript(t, nil))).Info
	assert.NotZero(t, info.Boot)
	assert.Equal(t, &Info{At: info.At, Boot: info.Boot, Persistent: true, Remote: info.Remote}, info)
}

func TestOnlyVersionsKnownToBeTooOldAreRefused(t *testing.T) {
	for _, version := range []string{"1.6.13", "1.6.100", "1.10.0", "2.0", "1.6.18 (Ubuntu)", "proxy-7"} {
		assert.NoError(t, checkVersion("VERSION "+version))
	}
	for _, version := range []string{"1.6.12", "1.6.9", "1.5.22", "1.4", "1.4.5_4_gaa7839e"} {
		assert.ErrorContains(t, checkVersion("VERSION "+version), "too old")
	}
}

func TestADumpVisitsEveryKeyUnderThePrefixOnce(t *testing.T) {
	o := optionsFor(startServer(t).Addr())
	require.True(t, watch(t, withPrefix(o, "")).do(set("foreign", "v")).OK())
	l, g, want := watch(t, withPrefix(o, "p:")), groups.Group(), map[string]int{}
	for i := range 600 {
		key := "%+é" + strconv.Itoa(i)
		l.Send(g, set(key, "v"))
		want[key] = 1
	}
	g.Wait()
	got := map[string]int{}
	require.NoError(t, openWire(t, withPrefix(o, "p:")).Dump(t.Context(), func(batch []meta.Entry) error {
		for _, entry := range batch {
			got[entry.Key]++
		}
		return nil
	}))
	assert.Equal(t, want, got)
	assert.Equal(t, io.ErrShortWrite, openWire(t, o).Dump(t.Context(), func([]meta.Entry) error { return io.ErrShortWrite }))
}

func withPrefix(o *Options, prefix string) *Options {
	own := *o
	own.Prefix = prefix
	return &own
}

func TestRawReturnsTheReplyOrTheContextsError(t *testing.T) {
	server := startServer(t)
	w := openWire(t, optionsFor(server.Addr()))
	reply, err := w.Raw(t.Context(), "get k")
	require.NoError(t, err)
	assert.Equal(t, "END\r\n", string(reply))

	server.Freeze()
	ctx, cancel := context.WithTimeout(t.Context(), SlowAfter)
	defer cancel()
	_, err = w.Raw(ctx, "get k")
	assert.ErrorIs(t, err, context.DeadlineExceeded)
}
