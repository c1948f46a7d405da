package main

import (
	"context"
	"net"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/highread-go/memcache/highread/highreadtest"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func listen(t *testing.T) net.Listener {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	require.NoError(t, err)
	return listener
}

// startRun runs the whole program until the test ends, which must be cleanly.
func startRun(t *testing.T, s settings) site {
	listener, done := listen(t), make(chan error, 1)
	go func() { done <- run(t.Context(), listener, s, quiet) }()
	t.Cleanup(func() { assert.NoError(t, <-done) })
	return site{t, "http://" + listener.Addr().String()}
}

func TestWithNoFlagsItStartsItsOwnServersAndStopsCleanly(t *testing.T) {
	site := startRun(t, settings{})
	assert.Equal(t, http.StatusOK, site.status("/products/7"))
	require.Eventually(t, func() bool {
		status, body := site.get("/ready")
		return status == http.StatusOK && strings.Count(body, ": up\n") == 4
	}, patience, 10*time.Millisecond)
}

func TestItUsesTheServersThatItIsGiven(t *testing.T) {
	fleet, _ := highreadtest.New(t, highreadtest.Servers(2, 0))
	site := startRun(t, settings{alpha: strings.Join(fleet.Config().Alpha, ",")})
	require.Eventually(t, func() bool {
		status := site.status("/products/7")
		value, _ := fleet.Alpha()[1].Peek("httpcache:product:7")
		return status == http.StatusOK && strings.Contains(string(value), "Product 7")
	}, patience, 10*time.Millisecond)
}

func TestABadServerListIsAnError(t *testing.T) {
	assert.ErrorContains(t, run(context.Background(), listen(t), settings{beta: "cache.test:none"}, quiet), "bad server address")
}
