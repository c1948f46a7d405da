//go:build go1.25

package highread_test

import (
	"context"
	"errors"
	"log"
	"log/slog"
	"net"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/highread-go/memcache/backoff"
	"github.com/highread-go/memcache/highread"
	"github.com/highread-go/memcache/highread/highreadtest"
)

// captureDefaultLog is for tests that are not parallel.
func captureDefaultLog(t *testing.T) *coreLog {
	var captured coreLog
	logger, writer, flags := slog.Default(), log.Writer(), log.Flags()
	t.Cleanup(func() {
		slog.SetDefault(logger)
		log.SetOutput(writer)
		log.SetFlags(flags)
	})
	slog.SetDefault(captured.logger())
	return &captured
}

func (l *coreLog) logger() *slog.Logger { return slog.New(slog.NewTextHandler(l, nil)) }

func (l *coreLog) lines() int { return strings.Count(l.String(), "\n") }

func dialNothing(context.Context, string, string) (net.Conn, error) {
	return nil, errors.New("this test has no servers")
}

// offlineClient returns a client that cannot connect, and its log.
func offlineClient(t *testing.T, config highread.Config) (*highread.Client, *coreLog) {
	t.Helper()
	var log coreLog
	config.Dial, config.Logger = dialNothing, log.logger()
	return coreClient(t, config), &log
}

func loadHello(context.Context) ([]byte, error) { return []byte("hello"), nil }

func TestADurationWithNoUnitIsRefused(t *testing.T) {
	for field, set := range map[string]func(*highread.Config, time.Duration){
		"Timeout":     func(c *highread.Config, d time.Duration) { c.Timeout = d },
		"DialTimeout": func(c *highread.Config, d time.Duration) { c.DialTimeout = d },
		"KeepAlive":   func(c *highread.Config, d time.Duration) { c.KeepAlive = d },
		"GutterTTL":   func(c *highread.Config, d time.Duration) { c.GutterTTL = d },
		"Initial":     func(c *highread.Config, d time.Duration) { c.Backoff.Initial = d },
		"Max":         func(c *highread.Config, d time.Duration) { c.Backoff.Max = d },
	} {
		for _, bare := range []time.Duration{1, 30, 500, 5000, 60000, 86400} {
			var config highread.Config
			set(&config, bare)
			_, err := highread.New(config)
			assert.ErrorContains(t, err, field+" is "+bare.String())
			assert.ErrorContains(t, err, "*time.Second")
		}
		var config highread.Config
		set(&config, time.Millisecond)
		_, log := offlineClient(t, config)
		assert.Empty(t, log.String(), field)
	}
}

func TestAShortDurationThatMayBeMeantIsKeptWithAWarning(t *testing.T) {
	_, log := offlineClient(t, highread.Config{
		Timeout: 500 * time.Microsecond, GutterTTL: 2592000, KeepAlive: -1, Backoff: backoff.Policy{Initial: 100 * time.Microsecond},
	})
	for _, want := range []string{"setting=Timeout duration=500µs", "setting=GutterTTL", "setting=Backoff.Initial"} {
		assert.Contains(t, log.String(), want)
	}
	assert.Equal(t, 3, log.lines())
}

func TestAClientWithNoServersSaysSoOnceWithNoLogger(t *testing.T) {
	for name, prepare := range map[string]func(*highread.Client) error{
		"none given": func(*highread.Client) error { return nil },
		"none set":   func(c *highread.Client) error { return c.SetServers(highread.Alpha, "") },
		"all off": func(c *highread.Client) error {
			return errors.Join(c.SetClusterType(highread.Alpha, highread.ClusterOff), c.SetServers(highread.Alpha, "a"))
		},
	} {
		t.Run(name, func(t *testing.T) {
			c := coreClient(t, highread.Config{Alpha: []string{""}, Beta: []string{""}, Dial: dialNothing})
			log := captureDefaultLog(t)
			require.NoError(t, prepare(c))
			assert.Empty(t, log.String(), "servers may yet be added")
			var callers sync.WaitGroup
			for range 8 {
				callers.Go(func() {
					value, err := c.Fetch(t.Context(), "k", time.Minute, loadHello)
					assert.NoError(t, err)
					assert.Equal(t, "hello", string(value))
				})
			}
			callers.Wait()
			assert.Contains(t, log.String(), "no servers")
			assert.Equal(t, 1, log.lines(), log.String())
		})
	}
}

func TestAnOutageThatCallsHideIsLoggedOnceAMinuteWithNoLogger(t *testing.T) {
	log := captureDefaultLog(t)
	synctest.Test(t, func(t *testing.T) {
		fleet, client := highreadtest.New(t, highreadtest.InMemory())
		fetch := func() {
			value, err := client.Fetch(t.Context(), "secret", time.Minute, loadHello)
			require.NoError(t, err)
			require.Equal(t, "hello", string(value))
		}
		for _, s := range fleet.Servers() {
			fetch()
			require.Empty(t, log.String(), "a copy is left")
			s.Kill()
		}
		fetch()
		fetch()
		assert.Equal(t, 1, log.lines())
		assert.Contains(t, log.String(), "the cache is unavailable")
		assert.Contains(t, log.String(), fleet.Alpha()[0].Addr())
		assert.NotContains(t, log.String(), "secret")

		time.Sleep(time.Minute)
		_, err := client.GetMulti(t.Context(), []string{"secret"}, highread.MissOnError())
		require.NoError(t, err)
		assert.Equal(t, 2, log.lines())
		assert.NotContains(t, log.String(), "secret")
	})
}

func TestWithNoLoggerAnEmptyClusterIsLoggedAndAChangeOfStateIsNot(t *testing.T) {
	log := captureDefaultLog(t)
	c := coreClient(t, highread.Config{Name: "shop", Alpha: []string{"a"}, Dial: dialNothing})
	for _, added := range []string{"b", "c"} {
		assert.Error(t, coreGetErr(t, c, "k"))
		require.NoError(t, c.AddServers(highread.Alpha, added))
	}
	require.NoError(t, c.Close())
	assert.Contains(t, log.String(), `msg="a cluster is empty, so keys have fewer copies" client=shop alpha=1 beta=0`)
	assert.Equal(t, 1, log.lines(), log.String())
}

func TestAClusterIsNotCalledEmptyWhileItIsBeingSetUpOrIsOff(t *testing.T) {
	c, log := offlineClient(t, highread.Config{})
	require.NoError(t, errors.Join(c.SetServers(highread.Alpha, "a"), c.SetServers(highread.Beta, "b")))
	coreLocate(t, c, "k")
	require.NoError(t, errors.Join(c.SetClusterType(highread.Beta, highread.ClusterOff), c.SetServers(highread.Beta)))
	coreLocate(t, c, "k")
	assert.NotContains(t, log.String(), "WARN")

	c, log = offlineClient(t, highread.Config{Alpha: []string{"a"}, Beta: []string{"b"}})
	require.NoError(t, c.RemoveServers("b"))
	assert.Contains(t, log.String(), "a cluster is empty")
}

func TestADurationWithNoUnitInACallWorksAndIsLoggedOnce(t *testing.T) {
	virtually(t, func(t *testing.T) {
		fleet, _ := memoryFleet(t)
		const key = "private"
		ctx, value := t.Context(), []byte("1")
		loadNone := func(context.Context, []string) (map[string][]byte, error) { return nil, nil }
		type client = *highread.Client
		second := func(_ any, err error) error { return err }
		for want, call := range map[string]func(client, time.Duration) error{
			"TTL call=Set":     func(c client, d time.Duration) error { return c.Set(ctx, key, value, d, highread.Jitter(0.5)) },
			"TTL call=Add":     func(c client, d time.Duration) error { return c.Add(ctx, key+d.String(), value, d, highread.Async()) },
			"TTL call=Replace": func(c client, d time.Duration) error { return c.Replace(ctx, key, value, d) },
			"TTL call=Touch":   func(c client, d time.Duration) error { return c.Touch(ctx, key, d) },
			"TTL call=SetMulti": func(c client, d time.Duration) error {
				return c.SetMulti(ctx, map[string][]byte{key: value}, d)
			},
			"TTL call=GetAndTouch": func(c client, d time.Duration) error { return second(c.GetAndTouch(ctx, key, d)) },
			"TTL call=CompareAndSwap": func(c client, d time.Duration) error {
				return c.CompareAndSwap(ctx, key, value, d, coreItem(t, c, key, highread.WithToken()).Token)
			},
			"TTL call=Update": func(c client, d time.Duration) error {
				return c.Update(ctx, key, d, func([]byte, bool) ([]byte, error) { return value, nil })
			},
			"TTL call=Fetch":      func(c client, d time.Duration) error { return second(c.Fetch(ctx, key, d, loadHello)) },
			"TTL call=FetchMulti": func(c client, d time.Duration) error { return second(c.FetchMulti(ctx, []string{key}, d, loadNone)) },
			"Initial call=Increment": func(c client, d time.Duration) error {
				return second(c.Increment(ctx, key, 1, highread.Initial(0, d)))
			},
			"RefreshEarly call=Fetch": func(c client, d time.Duration) error {
				return second(c.Fetch(ctx, key, 0, loadHello, highread.RefreshEarly(d)))
			},
			"CacheMisses call=FetchMulti": func(c client, d time.Duration) error {
				return second(c.FetchMulti(ctx, []string{key}, 0, loadNone, highread.CacheMisses(d)))
			},
			"Stagger call=Flush": func(c client, d time.Duration) error { return c.Flush(ctx, highread.Stagger(d)) },
		} {
			var log coreLog
			c := fleet.NewClient(func(c *highread.Config) { c.Logger = log.logger() }).Client
			for _, d := range []time.Duration{time.Millisecond, 3600, 60, 3600} {
				coreSet(t, c, key, "1")
				// A key that lasts a second may expire in the middle of a call.
				if err := call(c, d); !errors.Is(err, highread.ErrMiss) {
					require.NoError(t, err, want)
				}
			}
			require.NoError(t, c.Close())
			assert.Contains(t, log.String(), "setting="+want+" duration=3.6µs")
			assert.Equal(t, 1, log.lines(), log.String())
			assert.NotContains(t, log.String(), key)
		}
	})
}

func TestPastedTextIsKeptAndLogged(t *testing.T) {
	virtually(t, func(t *testing.T) {
		for namespace, want := range map[string]string{
			`"shop:"`: "quotes", `'shop':`: "quotes", "“shop:”": "quotes", "\ufeffshop:": "byte-order mark", "ï»¿shop:": "byte-order mark",
			"shop:\u200b": "invisible", "shop:\u00a0": "invisible", "${APP}:": "variable", "$APP:": "variable", "%APP%:": "variable", "{{.App}}:": "variable",
			"shop:": "", "café/{v2}$": "", "bob's:": "", "100%:": "",
		} {
			_, log := offlineClient(t, highread.Config{Namespace: namespace})
			assert.Contains(t, log.String(), want)
			assert.Equal(t, min(len(want), 1), log.lines(), namespace)
		}
		for password, lines := range map[string]int{`"hunter2"`: 1, "\ufeffhunter2": 1, `$hunter2"`: 0} {
			_, log := offlineClient(t, highread.Config{Username: "u", Password: password})
			assert.Equal(t, lines, log.lines(), password)
			assert.NotContains(t, log.String(), "hunter2")
		}

		fleet, c := memoryFleet(t, withNamespace(`"shop:"`))
		coreSet(t, c.Client, "k", "v")
		assert.Contains(t, fleet.Alpha()[0].Command(`mg "shop:"k`), "HD")
	})
}

func TestADoubtfulAddressKeepsItsNameAndIsLoggedOnce(t *testing.T) {
	for address, name := range map[string]string{
		"ALPHA=a:1": "ALPHA", "MEMCACHED_SERVERS=a:1": "MEMCACHED_SERVERS", "--SERVER=a:1": "--SERVER", `"one"=a:1`: `"one"`,
		"z:1;one=a:1": "z:1;one", "/run/a /run/b": "/run/a /run/b", "/run/a.sock:0": "/run/a.sock:0", "undefined": "undefined:11211",
		// Config.Dial may know hosts that no resolver could.
		"-a-": "-a-:11211", "a..b:1": "a..b:1", "1": "1:11211", strings.Repeat("f", 64) + ":1": strings.Repeat("f", 64) + ":1",
	} {
		c, log := offlineClient(t, highread.Config{Alpha: []string{address}, Beta: []string{"b"}})
		assert.Equal(t, 1, log.lines(), address)
		require.NoError(t, c.SetServers(highread.Alpha, address))
		assert.Equal(t, name, c.Health()[0].Server.Name)
		assert.Equal(t, 1, strings.Count(log.String(), "an address looks like a mistake"), address)
	}
}

func TestWhatIsNeverAHostIsRefusedWhoeverDials(t *testing.T) {
	c, _ := offlineClient(t, highread.Config{})
	for _, address := range []string{"11211", "11211:11211", "10.0.1.1.11211", "10.0.1.256", "c1:11211?weight=2", "c1:11211,weight=2"} {
		assert.ErrorContains(t, c.SetServers(highread.Alpha, address), "bad server address", address)
		_, err := highread.New(highread.Config{Gutter: []string{address}})
		assert.ErrorContains(t, err, "gutter: bad server address", address)
	}
	_, err := highread.New(highread.Config{Alpha: []string{"a..b"}})
	assert.ErrorContains(t, err, "dot")
}

func TestRegisterTakesExactlyOneHost(t *testing.T) {
	for host, want := range map[string]string{
		"a;b": "one host", "a,b": "one host", "a\rb": "one host", "a:1 b": "port", "a b": "commas", "/a.sock /b.sock": "one host",
		"a:11211": "without its port", "tcp://a": "without its port", "11211": "host", "10.0.1.256": "IPv4", "": "missing",
	} {
		c, _ := offlineClient(t, highread.Config{})
		assert.ErrorContains(t, c.RegisterAlphaServer(host, 7), want, host)
	}
	for host, name := range map[string]string{
		" A_1. ": "a_1.:7", "::1": "[::1]:7", "[::1]": "[::1]:7", "n=a": "n", "/my dir/a;b": "/my dir/a;b", "\ufeff\"a\"\r\n": "a:7",
	} {
		c, _ := offlineClient(t, highread.Config{})
		require.NoError(t, c.RegisterAlphaServer(host, 7), host)
		assert.Equal(t, name, coreLocate(t, c, "k"))
	}
}
