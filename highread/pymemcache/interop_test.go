package pymemcache_test

import (
	"bytes"
	"os"
	"os/exec"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/highread-go/memcache/highread"
	"github.com/highread-go/memcache/highread/highreadtest"
	"github.com/highread-go/memcache/highread/pymemcache"
)

// python is the interpreter that sees Debian's python3-pymemcache.
const python = "/usr/bin/python3"

// These match VALUES in testdata/peer.py.
var (
	texts = map[string]string{"str": "héllo", "empty-str": "", "long-str": strings.Repeat("héllo ", 100)}
	blobs = map[string][]byte{"bytes": {0, 255}, "long-bytes": bytes.Repeat([]byte{0, 255}, 300)}
)

// startPeer returns a client, and a function that runs the Python side. There is
// one server, because the two place keys differently.
func startPeer(t *testing.T) (*highread.Client, func(mode string)) {
	if out, err := exec.CommandContext(t.Context(), python, "-c", "import pymemcache").CombinedOutput(); err != nil {
		stop := t.Skipf
		if os.Getenv("HIGHREAD_REQUIRE_MEMCACHED") == "1" {
			stop = t.Fatalf
		}
		stop("python3-pymemcache is not installed: %v: %s", err, out)
	}
	fleet, client := highreadtest.New(t, highreadtest.Real(), highreadtest.Servers(1, 0),
		highreadtest.Configure(func(c *highread.Config) { c.Timeout = 20 * time.Second }))
	return client.Client, func(mode string) {
		out, err := exec.CommandContext(t.Context(), python, "testdata/peer.py", mode, fleet.Alpha()[0].Addr()).CombinedOutput()
		require.NoError(t, err, "%s", out)
	}
}

func assertStoredFlags(t *testing.T, client *highread.Client) {
	for key, flags := range map[string]uint32{
		"plain:long-str": 16, "plain:long-bytes": 0, "zlib:str": 16, "zlib:bytes": 0, "zlib:long-str": 24, "zlib:long-bytes": 8,
	} {
		item, err := client.GetItem(t.Context(), key)
		require.NoError(t, err)
		assert.Equal(t, flags, item.Flags, key)
	}
}

func TestWhatPymemcacheWritesIsRead(t *testing.T) {
	client, peer := startPeer(t)
	peer("write")
	assertStoredFlags(t, client)
	asText := highread.NewView(client, pymemcache.String(pymemcache.Config{}))
	asBytes := highread.NewView(client, pymemcache.Bytes(pymemcache.Config{}))
	for _, prefix := range []string{"plain:", "zlib:"} {
		for key, want := range texts {
			got, err := asText.Get(t.Context(), prefix+key)
			assert.NoError(t, err)
			assert.Equal(t, want, got)
		}
		for key, want := range blobs {
			got, err := asBytes.Get(t.Context(), prefix+key)
			assert.NoError(t, err)
			assert.Equal(t, want, got)
		}
		for _, kind := range []string{"pickle", "int"} {
			_, err := asText.Get(t.Context(), prefix+kind)
			assert.ErrorIs(t, err, highread.ErrDecode)
			assert.ErrorContains(t, err, "a Python "+kind)
		}
	}
	got, err := asText.Get(t.Context(), "no-serde")
	require.NoError(t, err)
	assert.Equal(t, "hello", got)
}

func TestPymemcacheReadsWhatIsWritten(t *testing.T) {
	client, peer := startPeer(t)
	for prefix, config := range map[string]pymemcache.Config{"plain:": {}, "zlib:": {Threshold: 400}} {
		for key, value := range texts {
			require.NoError(t, highread.NewView(client, pymemcache.String(config)).Set(t.Context(), prefix+key, value, 0))
		}
		for key, value := range blobs {
			require.NoError(t, highread.NewView(client, pymemcache.Bytes(config)).Set(t.Context(), prefix+key, value, 0))
		}
	}
	assertStoredFlags(t, client)
	peer("read")
}
