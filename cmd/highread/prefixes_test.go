package main

import (
	"fmt"
	"strings"
	"testing"

	"github.com/highread-go/memcache/highread/highreadtest"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestSweepThatFindsNoKeySaysWhichPrefixesTheServersHold(t *testing.T) {
	t.Parallel()
	fleet, client, sh := startFleet(t)
	ctx := t.Context()
	assert.Contains(t, sh.run(ctx, "check").err, "the servers listed no key")

	require.NoError(t, client.Set(ctx, "s3cret", nil, 0))
	fleet.Beta()[1].Command("set other/s3cret 0 0 1\r\nv")
	for _, args := range [][]string{{"check"}, {"warm", "--from=alpha"}} {
		got := sh.run(ctx, append(args, "--namespace=ap:")...)
		assert.Equal(t, exitOK, got.code)
		assert.Contains(t, got.err, `"app:" (4), "other/" (1)`)
		assert.NotContains(t, got.out+got.err, "s3cret")
	}
	assert.Contains(t, sh.run(ctx, "check", "--namespace=ap:", "--json").out, `"prefixes":[{"prefix":"app:","items":4},`)
	assert.NotContains(t, sh.run(ctx, "check").err, "other/")
}

func TestPrefixesComeFromABoundedSample(t *testing.T) {
	t.Parallel()
	fleet, _, sh := startFleet(t, highreadtest.RealIfInstalled())
	var sets strings.Builder
	for i := range 3 * sampleItems {
		fmt.Fprintf(&sets, "set p%d:%d 0 0 0 noreply\r\n\r\n", i%100, i)
	}
	fleet.Alpha()[0].Command(sets.String() + "version")
	for range 2 { // a listing that was cut short does not hold up the next
		got := sh.run(t.Context(), "check")
		assert.Equal(t, exitOK, got.code)
		assert.Contains(t, got.err, fmt.Sprint("a sample of ", sampleItems, " items"))
		assert.Equal(t, prefixesShown, strings.Count(got.err, `"p`))
	}
}

func TestPrefixIsShortAndNeverTheWholeKey(t *testing.T) {
	for _, c := range []struct{ namespace, key, want string }{
		{"shp:", "shop:user:1", "shop:"},
		{"shop:v3:", "shop:v2:user:1", "shop:v2:"},
		{"shop::", "shop:0123456789abcdef0123:x", "shop:"},
		{"app:", "0123456789abcdef0123:x", "0123"},
		{"app:", "token:", "tok"},
		{"app:", "k", ""},
	} {
		assert.Equal(t, c.want, prefixOf(c.key, c.namespace), c)
	}
}
