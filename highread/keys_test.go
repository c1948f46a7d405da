package highread_test

import (
	"errors"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/highread-go/memcache/highread"
)

func coreLocate(t *testing.T, c *highread.Client, key string) string {
	t.Helper()
	servers, err := c.Locate(key)
	require.NoError(t, err)
	var names []string
	for _, server := range servers {
		names = append(names, server.Name)
	}
	return strings.Join(names, " ")
}

// A failure here means that old and new clients would disagree on leaders. See docs/contributing/formats.md.
func TestGoldenLeaderOrder(t *testing.T) {
	for _, lists := range [][2]string{
		{"a1=h1,a2=h2,a3=h3", "b1=h4,b2=h5:11211:2,b3=h6:11211:4"},
		{" a3=X3, a1 = x1:1 ,a2=/x2,", "b3=x6:1:4,\nb2=x5:1:2, b1=x4"},
	} {
		c := coreClient(t, highread.Config{Namespace: "app:", Alpha: lists[:1], Beta: lists[1:]})
		for key, want := range map[string]string{
			"a":                     "a1 b3 a2 b2",
			"user:1":                "b3 a3 b2 a1",
			"user:2":                "b3 a1 b1 a2",
			"café":                  "b3 a2 b1 a3",
			"two words":             "b2 a2 b3 a3",
			strings.Repeat("x", 40): "a2 b2 a3 b3",
		} {
			assert.Equal(t, want, coreLocate(t, c, key), key)
		}
	}
}

func TestTypedListsAndRegistrationPlaceKeysAlikeWithEvenLeaders(t *testing.T) {
	typed := coreClient(t, highread.Config{Alpha: []string{" A3:11211, a1 ,a2,"}, Beta: []string{"[0::1]:5", "", "unix:/b"}})
	registered := coreClient(t, highread.Config{})
	require.NoError(t, errors.Join(
		registered.RegisterBetaServer("/b", 0), registered.RegisterAlphaServer("a1", 11211), registered.RegisterBetaServer("::1", 5),
		registered.RegisterAlphaServer("A2", 11211), registered.RegisterAlphaServer("a3", 11211)))
	keys, _ := coreValues(2000)
	ledByAlpha := 0
	for _, key := range keys {
		order := coreLocate(t, typed, key)
		require.Equal(t, order, coreLocate(t, registered, key))
		if order[0] == 'a' {
			ledByAlpha++
		}
	}
	assert.InDelta(t, 1000, ledByAlpha, 100)
}

func TestNoKeyOrValueCanRunACommand(t *testing.T) {
	t.Parallel()
	fleet, c := socketFleet(t, withNamespace("app:"))
	for _, server := range fleet.Servers() {
		server.Command("set canary 0 0 1\r\nv")
	}
	for _, key := range []string{
		"k\r\nflush_all\r\n", "k\nflush_all", "k T-1", "\x00", "\x7f", "%41+é\xff", "~hr~hints1", "nested:~hr~hints1",
		strings.Repeat("k", 246), strings.Repeat("k", 247), strings.Repeat("k", 251), strings.Repeat("k", 64<<10),
	} {
		for name, call := range coreCalls(t.Context(), c.Client, key) {
			coreSet(t, c.Client, key, "5")
			if err := call(); !errors.Is(err, highread.ErrNotStored) && !errors.Is(err, highread.ErrConflict) {
				assert.NoError(t, err, "%s of %.30q", name, key)
			}
		}
		coreSet(t, c.Client, key, "flush_all")
		got, err := c.GetMulti(t.Context(), []string{key})
		require.NoError(t, err)
		assert.Equal(t, "flush_all", string(got[key]))
	}
	coreAssertCopies(t, fleet, "canary", "v")
	coreAssertNoPenalty(t, c.Client)
}

func TestInvalidKeysFailEveryCallWithoutADial(t *testing.T) {
	virtually(t, func(t *testing.T) {
		_, c := memoryFleet(t)
		for _, key := range []string{"", strings.Repeat("k", 64<<10+1)} {
			coreAssertAllFail(t, coreWrites(t.Context(), c.Client, key), highread.ErrInvalidKey)
			assert.ErrorIs(t, coreGetErr(t, c.Client, key), highread.ErrInvalidKey)
		}
		assert.Zero(t, c.Dials())
	})
}

func TestANamespaceIsALiteralPrefixAndBoundsFlush(t *testing.T) {
	t.Parallel()
	fleet, app := socketFleet(t, withNamespace("app:"))
	other := fleet.NewClient(func(c *highread.Config) { c.Namespace = "other:" })
	keys := []string{"k", "%41+é", "two words", "nested:~hr~hints1"}
	for _, key := range keys {
		coreSet(t, app.Client, key, "ours")
		coreSet(t, other.Client, key, "theirs")
	}
	coreAssertCopies(t, fleet, "app:k", "ours")
	coreAssertCopies(t, fleet, "app:~hr~koD8dYRZF61OtFsGvVGygeS3IhFBbq1ft6A9NrWuRHTo", "ours")
	require.NoError(t, app.Flush(t.Context()))
	for _, key := range keys {
		assert.ErrorIs(t, coreGetErr(t, app.Client, key), highread.ErrMiss, key)
		assert.Equal(t, "theirs", coreGet(t, other.Client, key))
	}
}
