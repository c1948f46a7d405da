//go:build go1.25

package integration_test

import (
	"context"
	"encoding/gob"
	"errors"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"net"
	"os"
	"os/exec"
	"slices"
	"strconv"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/highread-go/memcache/highread"
)

// appEnv makes the test binary an app: a process with one client, which does a job and says how that has gone.
const appEnv = "HIGHREAD_DRILL_APP"

func init() {
	if os.Getenv(appEnv) == "" {
		return
	}
	if err := runApp(); err != nil {
		fmt.Fprintln(os.Stderr, "app:", err)
		os.Exit(1)
	}
	os.Exit(0)
}

// A job is an app's traffic. Keys are picked evenly, and one that misses is loaded and stored.
type job struct {
	Alpha, Beta []string
	Keys        int // of appKey. With none, each write has a new key.
	Callers     int
	Rate        int // of calls a second by all callers, or zero for flat out
	Writes      int // in a hundred calls
	UpkeepRate  int
	// Metered counts what it downloads, which takes its sockets off their fast path.
	Metered bool
}

func appKey(n int) string { return "session:" + strconv.Itoa(10_000_000+n) }

var appValue = make([]byte, 100)

// An account is what some apps have met since their last report.
type account struct {
	Took                 []time.Duration // by each call
	Reads, Loads, Writes int
	Errors, Downs        []string
	Missed               int // writes that left a copy out
	// Looks counts samples of Health, and the next three those that showed a server in that state.
	Looks, Down, Doubted, Refilling int
	Downloaded                      int
	CPU, Elapsed                    time.Duration
}

func sum(accounts ...account) (all account) {
	for _, a := range accounts {
		all = account{
			Took: append(all.Took, a.Took...), Reads: all.Reads + a.Reads, Loads: all.Loads + a.Loads, Writes: all.Writes + a.Writes,
			Errors: append(all.Errors, a.Errors...), Downs: append(all.Downs, a.Downs...), Missed: all.Missed + a.Missed,
			Looks: all.Looks + a.Looks, Down: all.Down + a.Down, Doubted: all.Doubted + a.Doubted, Refilling: all.Refilling + a.Refilling,
			Downloaded: all.Downloaded + a.Downloaded, CPU: all.CPU + a.CPU, Elapsed: all.Elapsed + a.Elapsed,
		}
	}
	return all
}

func (a account) p99() time.Duration {
	if len(a.Took) == 0 {
		return 0
	}
	return slices.Sorted(slices.Values(a.Took))[len(a.Took)*99/100].Round(10 * time.Microsecond)
}

func (a account) percentOfACore() float64 { return 100 * a.CPU.Seconds() / a.Elapsed.Seconds() }

func (a account) kibPerSecond() float64 { return float64(a.Downloaded) / 1024 / a.Elapsed.Seconds() }

// A worker is the inside of an app.
type worker struct {
	job
	client *highread.Client

	mu       sync.Mutex
	account  account
	lookedAt time.Time
}

func (w *worker) note(change func(*account)) {
	w.mu.Lock()
	defer w.mu.Unlock()
	change(&w.account)
}

// runApp reads a job, and then answers each request with an account, until its input ends.
func runApp() (err error) {
	in, out, w := gob.NewDecoder(os.Stdin), gob.NewEncoder(os.Stdout), new(worker)
	if err := in.Decode(&w.job); err != nil {
		return err
	}
	config := highread.Config{Alpha: w.Alpha, Beta: w.Beta, Namespace: namespace, UpkeepRate: w.UpkeepRate, Logger: slog.New(slog.DiscardHandler)}
	config.Hooks.OnMissedWrite = func(highread.MissedWrite) { w.note(func(a *account) { a.Missed++ }) }
	config.Hooks.OnStateChange = func(change highread.StateChange) {
		if !change.Up {
			w.note(func(a *account) { a.Downs = append(a.Downs, fmt.Sprint(change.Server.Addr, ": ", change.Err)) })
		}
	}
	if w.Metered {
		config.Dial = w.dial
	}
	if w.client, err = highread.New(config); err != nil {
		return err
	}
	running, stop := context.WithCancel(context.Background())
	var callers sync.WaitGroup
	for range w.Callers {
		callers.Go(func() { w.work(running) })
	}
	for since, cpu := time.Now(), time.Duration(0); err == nil && in.Decode(new(bool)) == nil; {
		var (
			report account
			usage  syscall.Rusage
		)
		w.note(func(a *account) { report, *a = *a, account{} })
		err = syscall.Getrusage(syscall.RUSAGE_SELF, &usage)
		report.CPU, report.Elapsed = time.Duration(usage.Utime.Nano()+usage.Stime.Nano())-cpu, time.Since(since)
		since, cpu = since.Add(report.Elapsed), cpu+report.CPU
		err = errors.Join(err, out.Encode(report))
	}
	stop()
	callers.Wait()
	return errors.Join(err, w.client.Close())
}

func (w *worker) dial(ctx context.Context, network, addr string) (net.Conn, error) {
	conn, err := new(net.Dialer).DialContext(ctx, network, addr)
	if err != nil {
		return nil, err
	}
	return meteredConn{conn, w}, nil
}

type meteredConn struct {
	net.Conn
	worker *worker
}

func (c meteredConn) Read(b []byte) (int, error) {
	n, err := c.Conn.Read(b)
	c.worker.note(func(a *account) { a.Downloaded += n })
	return n, err
}

func (w *worker) work(running context.Context) {
	var pace <-chan time.Time
	if w.Rate > 0 {
		interval := time.Second * time.Duration(w.Callers) / time.Duration(w.Rate)
		time.Sleep(rand.N(interval))
		pace = time.Tick(interval)
	}
	for running.Err() == nil {
		w.call()
		if pace != nil {
			<-pace
		}
	}
}

func (w *worker) call() {
	var (
		key                 = "new:" + strconv.FormatUint(rand.Uint64(), 36)
		reads, loads, wrote int
		err                 error
	)
	if w.Keys > 0 {
		key = appKey(rand.N(w.Keys))
	}
	began := time.Now()
	if rand.N(100) < w.Writes {
		wrote, err = 1, w.client.Set(context.Background(), key, appValue, 0)
	} else {
		reads = 1
		_, err = w.client.Get(context.Background(), key)
	}
	took := time.Since(began)
	if errors.Is(err, highread.ErrMiss) {
		loads, err = 1, w.client.Set(context.Background(), key, appValue, 0)
	}
	look := false
	w.note(func(a *account) {
		a.Took, a.Reads, a.Loads, a.Writes = append(a.Took, took), a.Reads+reads, a.Loads+loads, a.Writes+wrote
		if err != nil {
			a.Errors = append(a.Errors, err.Error())
		}
		if look = len(a.Took)%10 == 0 && time.Since(w.lookedAt) >= 10*time.Millisecond; look {
			w.lookedAt = time.Now()
		}
	})
	if look {
		w.look()
	}
}

func (w *worker) look() {
	health := w.client.Health()
	shows := func(state func(highread.ServerHealth) bool) int {
		return min(slices.IndexFunc(health, state)+1, 1)
	}
	w.note(func(a *account) {
		a.Looks++
		a.Down += shows(func(h highread.ServerHealth) bool { return !h.Up })
		a.Doubted += shows(func(h highread.ServerHealth) bool { return h.Up && h.NeedsCleaning })
		a.Refilling += shows(func(h highread.ServerHealth) bool { return h.Refilling })
	})
}

// An app is a process that a drill has started.
type app struct {
	*os.Process
	report func() account
	exit   func()
}

type apps []app

// startApps starts n apps with the same job, and returns once each has made a call.
func startApps(t *testing.T, f *fleet, n int, j job) (started apps) {
	t.Helper()
	j.Alpha, j.Beta = addresses(f.Alpha()...), addresses(f.Beta()...)
	self, err := os.Executable()
	require.NoError(t, err)
	for range n {
		cmd := exec.Command(self)
		cmd.Stderr, cmd.Env, cmd.SysProcAttr = os.Stderr, append(os.Environ(), appEnv+"=1"), &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
		in, err := cmd.StdinPipe()
		require.NoError(t, err)
		out, err := cmd.StdoutPipe()
		require.NoError(t, err)
		require.NoError(t, cmd.Start())
		requests, reports := gob.NewEncoder(in), gob.NewDecoder(out)
		a := app{
			Process: cmd.Process,
			exit:    sync.OnceFunc(func() { assert.NoError(t, errors.Join(in.Close(), cmd.Wait())) }),
			report: func() (report account) {
				require.NoError(t, requests.Encode(true))
				require.NoError(t, reports.Decode(&report))
				return report
			},
		}
		t.Cleanup(a.exit)
		require.NoError(t, requests.Encode(j))
		started = append(started, a)
	}
	for _, a := range started {
		eventually(t, "the app has made a call", func() bool { return len(a.report().Took) > 0 })
	}
	return started
}

// reports returns each app's account since the last.
func (all apps) reports() (accounts []account) {
	for _, a := range all {
		accounts = append(accounts, a.report())
	}
	return accounts
}

// during returns the account of all the apps while something happens.
func (all apps) during(happening func()) account {
	all.reports()
	happening()
	return sum(all.reports()...)
}

func (all apps) over(d time.Duration) account { return all.during(func() { time.Sleep(d) }) }

// until returns each app's account up to the first moment through which a condition has held for all of them.
func (all apps) until(t *testing.T, over func(account) bool) []account {
	t.Helper()
	total := make([]account, len(all))
	eventually(t, "every app has seen the end of it", func() bool {
		time.Sleep(150 * time.Millisecond)
		latest := all.reports()
		for i := range total {
			total[i] = sum(total[i], latest[i])
		}
		return !slices.ContainsFunc(latest, func(l account) bool { return l.Looks == 0 || !over(l) })
	})
	return total
}

func believed(a account) bool { return a.Down+a.Doubted == 0 }

func whole(a account) bool { return believed(a) && a.Refilling == 0 }

func (all apps) exit() {
	for _, a := range all {
		a.exit()
	}
}
