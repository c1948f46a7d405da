package sidecar

import (
	"bufio"
	"cmp"
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/bradfitz/gomemcache/memcache"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/highread-go/memcache/highread"
	"github.com/highread-go/memcache/highread/highreadtest"
	"github.com/highread-go/memcache/internal/testbed/memproc"
)

// needs skips the test unless a command works.
func needs(t *testing.T, debianPackage string, command ...string) {
	if out, err := exec.CommandContext(t.Context(), command[0], command[1:]...).CombinedOutput(); err != nil {
		stop := t.Skipf
		if memproc.Required() {
			stop = t.Fatalf
		}
		stop("%s is not installed: %v: %s", debianPackage, err, out)
	}
}

func TestMemccapablePassesInFull(t *testing.T) {
	t.Parallel()
	fleet, _ := newFleet(t, highreadtest.Real())
	needs(t, "libmemcached-tools", "sh", "-c", "command -v memccapable")
	host, port, _ := net.SplitHostPort(start(t, fleet, Config{AllowFlush: true}).addr)
	out, err := exec.CommandContext(t.Context(), "memccapable", "-v", "-t", "120", "-h", host, "-p", port).CombinedOutput()
	require.NoError(t, err, "%s", out)
	assert.Equal(t, 54, strings.Count(string(out), "[pass]"), "%s", out)
}

// A user is a program that does "set KEY VALUE", "delete KEY" or "get KEY...". It returns
// the values that it read, with "-" for a miss, and fails the test at any error.
type user func(verb string, args ...string) []string

// program starts a script of testdata, which first tries all of its client's commands.
func program(t *testing.T, command ...string) user {
	cmd := exec.Command(command[0], command[1:]...)
	cmd.Stderr = os.Stderr
	in, err := cmd.StdinPipe()
	require.NoError(t, err)
	out, err := cmd.StdoutPipe()
	require.NoError(t, err)
	require.NoError(t, cmd.Start())
	t.Cleanup(func() {
		in.Close()
		assert.NoError(t, cmd.Wait(), "%s", command)
	})
	lines := bufio.NewScanner(out)
	lines.Scan()
	require.Equal(t, "ready", lines.Text(), "%s", command)
	return func(verb string, args ...string) []string {
		fmt.Fprintln(in, verb, strings.Join(args, " "))
		require.True(t, lines.Scan(), "%s failed at %s %s", command, verb, args)
		return strings.Fields(lines.Text())
	}
}

func gomemcacheUser(t *testing.T, addr string) user {
	c := memcache.New(addr)
	c.Timeout = never
	t.Cleanup(func() { c.Close() })
	item := func(key, value string) *memcache.Item {
		return &memcache.Item{Key: key, Value: []byte(value), Flags: 3}
	}
	require.NoError(t, errors.Join(c.Ping(), c.Add(item("go:a", "2")), c.Replace(item("go:a", "3")),
		c.Append(item("go:a", "4")), c.Prepend(item("go:a", "2")), c.Touch("go:a", 100)))
	require.ErrorIs(t, c.Add(item("go:a", "x")), memcache.ErrNotStored)
	n, err := c.Increment("go:a", 6)
	require.NoError(t, err)
	require.EqualValues(t, 240, n)
	it, err := c.GetAndTouch("go:a", 100)
	require.NoError(t, err)
	require.Equal(t, item("go:a", "240"), it)
	it, err = c.Get("go:a")
	require.NoError(t, err)
	require.NoError(t, c.CompareAndSwap(it))
	require.ErrorIs(t, c.CompareAndSwap(it), memcache.ErrCASConflict)
	return func(verb string, args ...string) (values []string) {
		switch verb {
		case "set":
			require.NoError(t, c.Set(&memcache.Item{Key: args[0], Value: []byte(args[1])}))
		case "delete":
			if err := c.Delete(args[0]); !errors.Is(err, memcache.ErrCacheMiss) {
				require.NoError(t, err)
			}
		default:
			found, err := c.GetMulti(args)
			require.NoError(t, err)
			for _, key := range args {
				values = append(values, string(cmp.Or(found[key], item("", "-")).Value))
			}
		}
		return values
	}
}

func libraryUser(t *testing.T, c *highreadtest.Client) user {
	return func(verb string, args ...string) (values []string) {
		switch verb {
		case "set":
			require.NoError(t, c.Set(t.Context(), args[0], []byte(args[1]), 0))
		case "delete":
			_, err := c.Delete(t.Context(), args[0])
			require.NoError(t, err)
		default:
			found, err := c.GetMulti(t.Context(), args)
			require.NoError(t, err)
			for _, key := range args {
				values = append(values, cmp.Or(string(found[key]), "-"))
			}
		}
		return values
	}
}

// A drill has users who take turns to write the same keys, and knows what each key should hold.
type drill struct {
	t *testing.T
	// The first of the users is the library, and the rest share the sidecar.
	users         []user
	keys, current []string
	writers       []int
	round         int
	writtenAt     time.Time
}

func (d *drill) writeAll() {
	d.round++
	for i, key := range d.keys {
		d.writers[i] = (i + d.round) % len(d.users)
		if write := d.users[d.writers[i]]; (i+d.round)%5 == 0 {
			write("delete", key)
			d.current[i] = "-"
		} else {
			d.current[i] = fmt.Sprint("round", d.round)
			write("set", key, d.current[i])
		}
	}
	d.writtenAt = time.Now()
}

// readAll fails at an old value, and reports whether every read found the current one.
// Another client than the writer's has a second to learn of a write that missed a copy.
func (d *drill) readAll() (complete bool) {
	complete = true
	for u, read := range d.users {
		allKnow := time.Since(d.writtenAt) > time.Second
		together := read("get", d.keys...)
		for i, key := range d.keys {
			for _, got := range []string{together[i], read("get", key)[0]} {
				if sameClient := (u == 0) == (d.writers[i] == 0); allKnow || sameClient {
					require.Contains(d.t, []string{d.current[i], "-"}, got, "user %d read an old value of %s, which user %d wrote", u, key, d.writers[i])
				}
				complete = complete && allKnow && got == d.current[i]
			}
		}
	}
	return complete
}

func TestOtherPeoplesClientsReadNoOldValueWhileServersFail(t *testing.T) {
	t.Parallel()
	fleet, library := newFleet(t, highreadtest.Real(), highreadtest.Configure(func(c *highread.Config) {
		c.Timeout, c.Backoff.Max = 3*time.Second, 100*time.Millisecond
	}))
	needs(t, "python3-pymemcache", "/usr/bin/python3", "-c", "import pymemcache")
	needs(t, "ruby-dalli", "ruby", "-e", "gem 'dalli'")
	needs(t, "php-memcached", "php", "-r", "new Memcached();")
	s := start(t, fleet, Config{})
	host, port, _ := net.SplitHostPort(s.addr)
	d := drill{t: t, users: []user{
		libraryUser(t, library), gomemcacheUser(t, s.addr),
		program(t, "/usr/bin/python3", "testdata/client.py", host, port),
		program(t, "ruby", "testdata/client.rb", host, port),
		program(t, "php", "testdata/client.php", host, port, "text"),
		program(t, "php", "testdata/client.php", host, port, "binary"),
	}}
	for i := range 5 * len(d.users) {
		d.keys, d.current, d.writers = append(d.keys, fmt.Sprint("key", i)), append(d.current, ""), append(d.writers, 0)
	}
	d.writeAll()

	servers := fleet.Servers()
	unwell := func(h highread.ServerHealth) bool {
		return !h.Up || h.NeedsCleaning || h.PendingHints > 0 || h.Refilling
	}
	for _, fault := range []struct {
		name       string
		begin, end func()
	}{
		{"three are cut off from the sidecar", func() { s.client.Cut(servers[1:]...) }, func() { s.client.Heal() }},
		{"alpha is cut off from the library", func() { library.Cut(fleet.Alpha()...) }, func() { library.Heal() }},
		{"one is frozen", servers[0].Freeze, servers[0].Thaw},
		{"two are killed", func() { servers[1].Kill(); servers[2].Kill() }, func() { servers[1].Restart(); servers[2].Restart() }},
	} {
		t.Log(fault.name)
		fault.begin()
		d.writeAll()
		d.readAll()
		fault.end()
		eventually(t, "the fleet is well, and every key is found", func() bool {
			time.Sleep(200 * time.Millisecond) // reading without a pause would add nothing but load
			return d.readAll() && !slices.ContainsFunc(append(library.Health(), s.client.Health()...), unwell)
		})
	}
	assert.Zero(t, dial(t, s.addr).stat("highread_errors"), "PHP and Dalli take some errors for misses")
}
