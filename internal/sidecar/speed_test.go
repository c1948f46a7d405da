package sidecar

import (
	"flag"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/highread-go/memcache/highread"
	"github.com/highread-go/memcache/highread/highreadtest"
	"github.com/highread-go/memcache/internal/testbed/port"
)

var speed = flag.Bool("speed", false, "measure the command beside twemproxy and memcached, on Linux")

const (
	speedKeys   = 10_000
	speedRounds = 7
	speedRun    = 400 * time.Millisecond
)

// A rival is a process that answers as memcached does.
type rival struct {
	name, addr string
	pid        int
}

func freeAddress(t *testing.T) string {
	reserved, err := port.Reserve()
	require.NoError(t, err)
	t.Cleanup(reserved.Release)
	return reserved.Addr().String()
}

func launch(t *testing.T, name, addr string, command ...string) rival {
	cmd := exec.Command(command[0], command[1:]...)
	require.NoError(t, cmd.Start())
	t.Cleanup(func() {
		_ = cmd.Process.Kill()
		_ = cmd.Wait()
	})
	eventually(t, name+" listens", func() bool {
		conn, err := net.Dial("tcp", addr)
		return err == nil && conn.Close() == nil
	})
	return rival{name, addr, cmd.Process.Pid}
}

func buildCommand(t *testing.T) string {
	command := filepath.Join(t.TempDir(), "highread")
	out, err := exec.Command("go", "build", "-o", command, "../../cmd/highread").CombinedOutput()
	require.NoError(t, err, "%s", out)
	return command
}

func launchCommand(t *testing.T, command string, config highread.Config) rival {
	addr := freeAddress(t)
	return launch(t, "highread serve", addr, command, "serve", "--listen", addr, "--namespace=app:",
		"--alpha", strings.Join(config.Alpha, ","), "--beta", strings.Join(config.Beta, ","))
}

func startRivals(t *testing.T) []rival {
	fleet, _ := newFleet(t, highreadtest.Real(), highreadtest.Args("-c", "4096"))
	config, alone := fleet.Config(), fleet.AddServer()
	theirs, settings := freeAddress(t), filepath.Join(t.TempDir(), "nutcracker.yml")
	pool := "pool:\n  listen: " + theirs + "\n  servers:\n"
	for _, server := range slices.Concat(config.Alpha, config.Beta) {
		pool += "   - " + server + ":1\n"
	}
	require.NoError(t, os.WriteFile(settings, []byte(pool), 0o600))
	_, statsPort, _ := net.SplitHostPort(freeAddress(t))
	return []rival{
		launchCommand(t, buildCommand(t), config),
		launch(t, "twemproxy", theirs, "nutcracker", "-c", settings, "-a", "127.0.0.1", "-s", statsPort),
		{"memcached", alone.Addr(), int(alone.Stat("pid"))},
	}
}

// A request returns some commands about a key, and the length of their replies if all goes well.
type request func(key int) (commands string, replyBytes int)

func getOf(n int) request {
	return func(key int) (string, int) {
		line := "get"
		for i := range n {
			line += " k" + strconv.Itoa(speedKeys+(key+i)%speedKeys)
		}
		return line + "\r\n", n*len("VALUE k10000 0 100\r\n\r\n") + n*100 + len("END\r\n")
	}
}

func setOf(key int) (string, int) {
	return fmt.Sprintf("set k%d 0 0 100\r\n%100d\r\n", speedKeys+key, key), len("STORED\r\n")
}

// load returns how long each request took, sorted, and the requests per second.
func load(t *testing.T, addr string, connections int, next request) (took []time.Duration, rate float64) {
	var (
		mu      sync.Mutex
		running sync.WaitGroup
	)
	callers, commands, replyBytes := make([]*caller, connections), make([][]byte, speedKeys), 0
	for i := range callers {
		callers[i] = dial(t, addr)
	}
	for i := range commands {
		var text string
		text, replyBytes = next(i)
		commands[i] = []byte(text)
	}
	began := time.Now()
	for _, c := range callers {
		running.Add(1)
		go func() {
			defer running.Done()
			defer c.Close()
			own, reply := []time.Duration(nil), make([]byte, replyBytes)
			for sent := time.Now(); sent.Sub(began) < speedRun; sent = sent.Add(own[len(own)-1]) {
				_, _ = c.Write(commands[rand.N(speedKeys)]) // the read will fail too
				if _, err := io.ReadFull(c, reply); err != nil || reply[replyBytes-3] != 'D' {
					t.Errorf("%s answered %q: %v", addr, reply, err)
					return
				}
				own = append(own, time.Since(sent))
			}
			mu.Lock()
			defer mu.Unlock()
			took = append(took, own...)
		}()
	}
	running.Wait()
	rate = float64(len(took)) / time.Since(began).Seconds()
	slices.Sort(took)
	return took, rate
}

// memoryKiB returns a field of the process's status, such as VmRSS.
func memoryKiB(t *testing.T, pid int, field string) (n int) {
	status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", pid))
	require.NoError(t, err)
	_, rest, _ := strings.Cut(string(status), field+":")
	_, err = fmt.Sscan(rest, &n)
	require.NoError(t, err)
	return n
}

func TestSpeed(t *testing.T) {
	if !*speed {
		t.Skip("give -speed")
	}
	rivals := startRivals(t)
	for _, r := range rivals {
		idle, before := make([]*caller, 1000), memoryKiB(t, r.pid, "VmRSS")
		for i := range idle {
			idle[i] = dial(t, r.addr)
			idle[i].send("get k|")
			_, err := idle[i].in.ReadString('\n')
			require.NoError(t, err)
		}
		t.Logf("%-14s %5.1f MiB, and %5.1f MiB with 1,000 idle connections", r.name, float64(before)/1024, float64(memoryKiB(t, r.pid, "VmRSS"))/1024)
		for key := range speedKeys {
			command, _ := setOf(key)
			idle[0].send(command)
			reply, _ := idle[0].in.ReadString('\n')
			require.Equal(t, "STORED\r\n", reply)
		}
		for _, c := range idle {
			c.Close()
		}
	}
	for _, work := range []struct {
		name        string
		connections int
		next        request
	}{{"get", 64, getOf(1)}, {"get of 20 keys", 64, getOf(20)}, {"set", 64, setOf}, {"get", 1, getOf(1)}, {"set", 1, setOf}} {
		rates, times := make([][]float64, len(rivals)), make([][]time.Duration, len(rivals))
		for range speedRounds {
			for i, r := range rivals {
				took, rate := load(t, r.addr, work.connections, work.next)
				rates[i], times[i] = append(rates[i], rate), append(times[i], took...)
			}
		}
		for i, r := range rivals {
			slices.Sort(rates[i])
			slices.Sort(times[i])
			t.Logf("%-14s on %2d: %-14s %6.0f/s (%.0f to %.0f), median %v, 99%% %v", work.name, work.connections, r.name,
				rates[i][speedRounds/2], rates[i][0], rates[i][speedRounds-1], times[i][len(times[i])/2], times[i][len(times[i])*99/100])
		}
	}
}

func TestSpeedBesideStuckClients(t *testing.T) {
	if !*speed {
		t.Skip("give -speed")
	}
	const readers, writers, size = 150, 500, 1_000_000
	fleet, client := newFleet(t, highreadtest.Real(), highreadtest.Args("-m", "256"))
	value, command := make([]byte, size), buildCommand(t)
	for i := range readers {
		require.NoError(t, client.Set(t.Context(), fmt.Sprint("large", i), value, 0))
	}
	for _, kind := range []string{"new", "used"} {
		t.Run(kind+" connections", func(t *testing.T) {
			r := launchCommand(t, command, fleet.Config())
			c, stuck := dial(t, r.addr), make([]*caller, readers+writers)
			c.ask("set small 0 0 1|x|")
			for i := range stuck {
				if stuck[i] = dial(t, r.addr); kind == "used" {
					stuck[i].ask("get small|")
				}
			}
			for i, conn := range stuck {
				request := net.Buffers{fmt.Appendf(nil, "set unsent%d 0 0 %d\r\n", i, size), value[1:]}
				if i < readers {
					request = net.Buffers{[]byte("get")}
					for n := range 20 {
						request[0] = fmt.Append(request[0], " large", (i+n)%readers)
					}
					request[0] = append(request[0], "\r\n"...)
				}
				go func() { _, _ = request.WriteTo(conn.Conn) }() // the sidecar may hang up
			}
			var took []time.Duration
			for began := time.Now(); time.Since(began) < 4*time.Second; time.Sleep(5 * time.Millisecond) {
				sent := time.Now()
				assert.Equal(t, "VA 1|x|", c.ask("mg small v|"))
				took = append(took, time.Since(sent))
			}
			slices.Sort(took)
			t.Logf("a small get: median %v, 99%% %v, longest %v; at most %d MiB",
				took[len(took)/2], took[len(took)*99/100], took[len(took)-1], memoryKiB(t, r.pid, "VmHWM")>>10)
		})
	}
}
