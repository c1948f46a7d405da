package sidecar

import (
	"context"
	"errors"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/highread-go/memcache/highread"
	"github.com/highread-go/memcache/highread/highreadtest"
)

func TestGoWaitsForTheClientThatWonALease(t *testing.T) {
	t.Parallel()
	s, c, client := startAlone(t, Config{})
	won := c.ask("mg k v N60 c|")
	require.Regexp(t, `^VA 0 c\d+ W\|\|$`, won)
	assert.Equal(t, "VA 0 Z||EN|", dial(t, s.addr).ask("mg k v N60|mg k v|"))

	load := func(context.Context) ([]byte, error) { return nil, errors.New("Go loaded too") }
	brief, cancel := context.WithTimeout(t.Context(), 100*time.Millisecond)
	defer cancel()
	_, err := client.Fetch(brief, "k", 0, load)
	require.ErrorIs(t, err, context.DeadlineExceeded)

	require.Equal(t, "HD|", c.ask("ms k 2 F7 T100000 C"+flagOf(won, "c")+"|hi|"))
	value, err := client.Fetch(t.Context(), "k", 0, load)
	require.NoError(t, err)
	assert.Equal(t, "hi", string(value))
	hit := c.ask("mg k N60 f t|")
	ttl, _ := strconv.Atoi(flagOf(hit, "t"))
	assert.Regexp(t, `^HD f7 t\d+\|$`, hit)
	assert.InDelta(t, 100_000, ttl, never.Seconds())
}

// loading returns once a Fetch has called its loader, which ends when the function is called.
func loading(t *testing.T, client *highreadtest.Client, options ...highread.Option) (finish func()) {
	began, release, fetched := make(chan struct{}), make(chan struct{}), make(chan struct{})
	go func() {
		defer close(fetched)
		_, err := client.Fetch(t.Context(), "k", 0, func(context.Context) ([]byte, error) {
			close(began)
			<-release
			return []byte("go"), nil
		}, options...)
		assert.NoError(t, err)
	}()
	<-began
	return func() {
		close(release)
		<-fetched
	}
}

func TestAClientDoesNotLoadWhatGoIsLoading(t *testing.T) {
	t.Parallel()
	_, c, client := startAlone(t, Config{patience: 100 * time.Millisecond})
	finish := loading(t, client)
	assert.Equal(t, "VA 0 Z||", c.ask("mg k v N60|"))
	finish()
	assert.Equal(t, "VA 2|go|", c.ask("mg k v N60|"))
}

func TestAWriteDuringALoadWins(t *testing.T) {
	t.Parallel()
	_, c, client := startAlone(t, Config{})
	for key, test := range map[string]struct {
		write func(key string) error
		want  string
	}{
		"deleted":     {func(key string) error { return client.DeleteMulti(t.Context(), []string{key}) }, "NF|EN|"},
		"invalidated": {func(key string) error { return client.Invalidate(t.Context(), key) }, "NF|EN|"},
		"set":         {func(key string) error { return client.Set(t.Context(), key, []byte("new"), 0) }, "EX|VA 3|new|"},
	} {
		cas := flagOf(c.ask("mg "+key+" N60 c|"), "c")
		require.NoError(t, test.write(key))
		assert.Equal(t, test.want, c.ask("ms "+key+" 3 C"+cas+"|old|mg "+key+" v|"), key)
	}
}

func TestAnotherSidecarRefusesTheCASOfALease(t *testing.T) {
	t.Parallel()
	fleet, _ := newFleet(t)
	one, other := dial(t, start(t, fleet, Config{}).addr), dial(t, start(t, fleet, Config{}).addr)
	fill := "ms k 1 C" + flagOf(one.ask("mg k N60 c|"), "c") + "|x|mg k v|"
	assert.Equal(t, "NF|EN|", other.ask(fill))
	assert.Equal(t, "HD|VA 1|x|", one.ask(fill))
}

func TestALeaseEndsWithAWriteOrWithItsTerm(t *testing.T) {
	t.Parallel()
	_, c, _ := startAlone(t, Config{})
	assert.Equal(t, "HD W|NF|HD W|HD|HD|HD|HD W|", c.ask("mg a N60|md a|mg a N60|ms a 0||mg a N60|md a|mg a N60|"))
	cas := flagOf(c.ask("mg b N60 c|"), "c")
	assert.Equal(t, "HD|HD W|", c.ask("md b C"+cas+"|mg b N60|"))
	require.Equal(t, "HD W|", c.ask("mg c N1|"))
	eventually(t, "another may load", func() bool { return c.ask("mg c N1|") == "HD W|" })
}

func TestOneCallerInAnyLanguageRefreshesAKey(t *testing.T) {
	t.Parallel()
	fleet, client := newFleet(t)
	c, other := dial(t, start(t, fleet, Config{}).addr), dial(t, start(t, fleet, Config{patience: 500 * time.Millisecond}).addr)
	require.Equal(t, "HD|HD|", c.ask("ms k 1 T10000|x|mg k R5000|"))
	finish := loading(t, client, highread.RefreshEarly(20_000*time.Second))
	assert.Equal(t, "VA 1 Z|x|", other.ask("mg k v R20000|"))
	finish()

	won := c.ask("ms j 1 T10000 q|x|mg j R20000 c|")
	require.True(t, strings.HasSuffix(won, " W|"), won)
	assert.Equal(t, "HD Z|HD Z|", c.ask("mg j R20000|")+other.ask("mg j R20000|"))
	assert.Equal(t, "HD|HD|", c.ask("ms j 1 T90000 C"+flagOf(won, "c")+"|y|mg j R20000|"))
}
