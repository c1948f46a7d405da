// Package memproc runs real memcached processes on loopback, for tests.
package memproc

import (
	"bytes"
	"crypto/tls"
	"errors"
	"fmt"
	"net/netip"
	"os/exec"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/highread-go/memcache/internal/testbed/rawcmd"
)

const (
	// patience is generous, because it only has to turn a hang into an error.
	patience     = 10 * time.Second
	pollInterval = 2 * time.Millisecond
)

// A Process is one run of memcached. It is safe for concurrent use.
type Process struct {
	cmd    *exec.Cmd
	exited chan struct{}
	stderr head // may be read once exited is closed
}

// Start runs memcached on addr and returns once that very process answers.
// The arguments follow "-t 1 -m 64", and so override them. They may not move
// the server to another address or detach it.
//
// On Linux the process dies with this one, however this one ends.
func Start(addr netip.AddrPort, args ...string) (*Process, error) {
	return start(addr, nil, args)
}

// start takes the TLS configuration, if any, with which to ask whether the server is up.
func start(addr netip.AddrPort, secure *tls.Config, args []string) (*Process, error) {
	path, err := find()
	if err != nil {
		return nil, err
	}
	if err := checkArgs(args); err != nil {
		return nil, err
	}
	target, err := rawcmd.NewTarget(addr.String(), args)
	if err != nil {
		return nil, err
	}
	target.TLS = secure
	base := []string{"-l", addr.Addr().String(), "-p", strconv.Itoa(int(addr.Port())), "-U", "0", "-t", "1", "-m", "64"}
	p := &Process{cmd: exec.Command(path, append(base, args...)...), exited: make(chan struct{})}
	p.cmd.Stderr = &p.stderr
	p.cmd.SysProcAttr = attributes(hasOption(args, "-u", "--user"))
	if err := p.launch(); err != nil {
		return nil, fmt.Errorf("start memcached: %w", err)
	}
	err = p.await(func() error {
		stats, err := target.Stats("stats")
		if err == nil && stats["pid"] != strconv.Itoa(p.cmd.Process.Pid) {
			return fmt.Errorf("%s belongs to process %s", addr, stats["pid"])
		}
		return err
	})
	if err != nil {
		p.Close()
		return nil, fmt.Errorf("start memcached: %w", err)
	}
	return p, nil
}

func checkArgs(args []string) error {
	for _, names := range [][2]string{
		{"-l", "--listen"}, {"-p", "--port"}, {"-U", "--udp-port"}, {"-s", "--unix-socket"}, {"-d", "--daemon"},
	} {
		if hasOption(args, names[0], names[1]) {
			return fmt.Errorf("argument %s (%s) is not allowed: test servers stay in the foreground, on their own loopback port", names[0], names[1])
		}
	}
	return nil
}

func hasOption(args []string, short, long string) bool {
	return slices.ContainsFunc(args, func(arg string) bool {
		return strings.HasPrefix(arg, short) || arg == long || strings.HasPrefix(arg, long+"=")
	})
}

func (p *Process) launch() error {
	started := make(chan error)
	go func() {
		// The parent-death signal fires when the thread that forked ends, and
		// Go ends threads. Owning this one until the child is gone prevents that.
		runtime.LockOSThread()
		defer runtime.UnlockOSThread()
		defer close(p.exited)
		err := p.cmd.Start()
		started <- err
		if err == nil {
			_ = p.cmd.Wait() // the status is kept in cmd.ProcessState
		}
	}()
	return <-started
}

// await polls until check passes, the process exits or patience runs out.
func (p *Process) await(check func() error) error {
	deadline := time.Now().Add(patience)
	for {
		err := check()
		if err == nil || time.Now().After(deadline) {
			return err
		}
		select {
		case <-p.exited:
			return fmt.Errorf("it exited (%v): %s", p.cmd.ProcessState, bytes.TrimSpace(p.stderr))
		case <-time.After(pollInterval):
		}
	}
}

// Freeze stops the process with SIGSTOP, and returns once it has stopped.
func (p *Process) Freeze() error {
	if err := suspend(p.cmd.Process); err != nil {
		return err
	}
	// The signal is asynchronous: a worker thread could still answer a request.
	return p.await(func() error {
		ok, err := stopped(p.cmd.Process.Pid)
		if err == nil && !ok {
			return errors.New("memcached did not stop")
		}
		return err
	})
}

// Thaw undoes Freeze.
func (p *Process) Thaw() error { return resume(p.cmd.Process) }

// Close kills the process, frozen or not, and returns once it is gone.
func (p *Process) Close() {
	_ = p.cmd.Process.Kill() // fails only if it has already exited
	<-p.exited
}

// head keeps the start of what is written to it. That is where memcached says
// why it will not start, and with -vv the rest has no end.
type head []byte

func (h *head) Write(p []byte) (int, error) {
	const limit = 4096
	*h = append(*h, p[:min(len(p), limit-len(*h))]...)
	return len(p), nil
}
