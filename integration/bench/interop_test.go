package main

import (
	"context"
	"fmt"
	"testing"
	"time"

	bradfitz "github.com/bradfitz/gomemcache/memcache"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/highread-go/memcache/highread"
	"github.com/highread-go/memcache/highread/highreadtest"
)

var samples = [][]byte{{}, []byte("plain"), []byte("\x00\xff\r\nEND\r\n"), make([]byte, 300<<10)}

func startNamespaced(t *testing.T) (*highreadtest.Fleet, *highreadtest.Client) {
	return highreadtest.New(t, highreadtest.Real(), highreadtest.Servers(3, 3), highreadtest.Configure(func(c *highread.Config) {
		c.Namespace, c.Timeout = "app:", peerTimeout
	}))
}

func peerOf(t *testing.T, s *highreadtest.Server) *bradfitz.Client {
	peer := bradfitz.New(s.Addr())
	peer.Timeout = peerTimeout
	t.Cleanup(func() { _ = peer.Close() })
	return peer
}

func TestGomemcacheReadsWhatWeWriteOnEveryCopy(t *testing.T) {
	fleet, client := startNamespaced(t)
	for i, value := range samples {
		key := fmt.Sprint("key", i)
		require.NoError(t, client.Set(context.Background(), key, value, time.Hour, highread.WithFlags(0xffffffff)))
		require.Len(t, fleet.Copies(key), 4)
		for _, s := range fleet.Copies(key) {
			item, err := peerOf(t, s).Get("app:" + key)
			require.NoError(t, err)
			assert.Equal(t, value, item.Value)
			assert.EqualValues(t, 0xffffffff, item.Flags)
		}
	}
}

func TestWeReadWhatGomemcacheWritesOnAnyCopy(t *testing.T) {
	fleet, client := startNamespaced(t)
	for i, value := range samples {
		key := fmt.Sprint("key", i)
		require.NoError(t, peerOf(t, fleet.Copies(key)[i]).Set(&bradfitz.Item{Key: "app:" + key, Value: value, Flags: 7, Expiration: 3600}))
		item, err := client.GetItem(context.Background(), key)
		require.NoError(t, err)
		assert.Equal(t, value, item.Value)
		assert.EqualValues(t, 7, item.Flags)
		assert.InDelta(t, 3600, item.TTL.Seconds(), 60)
	}
}

// The figures are of no interest here, only that the benchmark still runs, and draws.
func TestTheBenchmarkRuns(t *testing.T) {
	startNamespaced(t) // to skip where there is no memcached
	*pattern, *rounds, *length, *chart = "^(Get of 32 KiB|Mixed), ", 1, 20*time.Millisecond, t.TempDir()+"/speed.svg"
	require.NoError(t, run())
	assert.FileExists(t, *chart)
}
