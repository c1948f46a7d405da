package memproc

import (
	"net"
	"net/netip"
	"os"
	"os/exec"
	"runtime"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/highread-go/memcache/internal/testbed/rawcmd"
)

func TestMemcachedDiesWithItsParent(t *testing.T) {
	const addrEnv = "MEMPROC_TEST_ADDR"
	if addr := os.Getenv(addrEnv); addr != "" {
		_, err := Start(netip.MustParseAddrPort(addr))
		require.NoError(t, err)
		require.NoError(t, syscall.Kill(os.Getpid(), syscall.SIGKILL))
	}

	addr := reserve(t).String()
	parent := exec.Command(os.Args[0], "-test.run=^"+t.Name()+"$")
	parent.Env = append(os.Environ(), addrEnv+"="+addr)
	require.EqualError(t, parent.Run(), "signal: killed")
	assert.Eventually(t, func() bool {
		conn, err := net.Dial("tcp", addr)
		if err == nil {
			conn.Close()
		}
		return err != nil
	}, patience, pollInterval)
}

func TestMemcachedOutlivesTheThreadThatStartedIt(t *testing.T) {
	addr := reserve(t)
	started := make(chan *Process)
	go func() {
		runtime.LockOSThread() // never unlocked, so the thread ends with the goroutine
		p, err := Start(addr)
		assert.NoError(t, err)
		started <- p
	}()
	p := <-started
	require.NotNil(t, p)
	defer p.Close()

	assert.Never(t, func() bool {
		_, err := rawcmd.Target{Addr: addr.String()}.Send("mn\r\n")
		return err != nil
	}, 50*time.Millisecond, 10*time.Millisecond)
}
