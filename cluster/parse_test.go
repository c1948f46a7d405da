package cluster_test

import (
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/highread-go/memcache/cluster"
)

func parse(t testing.TB, lists ...string) []cluster.Server {
	t.Helper()
	servers, err := cluster.Parse(lists...)
	require.NoError(t, err)
	return servers
}

// The canonical form is part of placement, since it names an unnamed server.
func TestEveryFormOfAddressHasOneCanonicalForm(t *testing.T) {
	tcp := func(addr string, weight int) cluster.Server {
		return cluster.Server{Name: addr, Network: "tcp", Addr: addr, Weight: weight}
	}
	unix := func(path string) cluster.Server {
		return cluster.Server{Name: path, Network: "unix", Addr: path, Weight: 1}
	}
	for address, want := range map[string]cluster.Server{
		"cache":                 tcp("cache:11211", 1),
		"Cache_1.Example:0080":  tcp("cache_1.example:80", 1),
		" cache : 1 : 3 ":       tcp("cache:1", 3),
		"cache:65535:1000000":   tcp("cache:65535", 1000000),
		"10.0.0.1":              tcp("10.0.0.1:11211", 1),
		"::1":                   tcp("[::1]:11211", 1),
		"[::1]":                 tcp("[::1]:11211", 1),
		"[2001:DB8:0:0::1]:5:2": tcp("[2001:db8::1]:5", 2),
		"[fe80::1%eth0]:5":      tcp("[fe80::1%eth0]:5", 1),
		"unix:11211":            tcp("unix:11211", 1),
		"/run/Cache.sock":       unix("/run/Cache.sock"),
		"unix:///run//a.sock":   unix("/run/a.sock"),
		"/run/a=b":              unix("/run/a=b"),
		"One = cache:1:2":       {Name: "One", Network: "tcp", Addr: "cache:1", Weight: 2},
		"one=unix:/a":           {Name: "one", Network: "unix", Addr: "/a", Weight: 1},
	} {
		assert.Equal(t, []cluster.Server{want}, parse(t, address), address)
	}
}

func TestMessyListsMeanTheSameAsCleanOnes(t *testing.T) {
	clean := parse(t, "a:11211", "b:11211", "c:11212:2")
	assert.Equal(t, clean, parse(t, " A , b:11211,,\tC:11212:2, "))
	assert.Equal(t, clean, parse(t, "a\r\nB\r\n", "", "c:11212:2\n"))
	assert.Empty(t, parse(t, " , "))
}

func TestBadAddressesSayWhatIsWrong(t *testing.T) {
	for address, want := range map[string]string{
		"a:0": "port", "a:65536": "port", "a:": "port", "a:http": "port",
		"a:1:0": "weight", "a:1:1000001": "weight", "a:1:2:3": "colons",
		":11211": "host is missing", "n=": "host is missing", "a b": "cannot contain",
		"[::1": "IPv6", "[::1]80": "IPv6", "[cache]:80": "IPv6",
		"unix:a.sock": "absolute", "unix:": "absolute", "tcp://a:1": "URL",
		"=a": "name", "two words=a": "name",
	} {
		servers, err := cluster.Parse("good", address)
		assert.ErrorContains(t, err, want, address)
		assert.ErrorContains(t, err, address)
		assert.Nil(t, servers)
	}
}

func TestCredentialsInAnAddressAreRefusedUnquoted(t *testing.T) {
	for _, address := range []string{
		"user:hunter2@a:1", "memcached://user:hunter2@a", "user:hunter2,x@a", "user:hunter2=x@a",
	} {
		_, err := cluster.Parse(address)
		if assert.ErrorContains(t, err, "credentials", address) {
			assert.NotContains(t, err.Error(), "hunter2")
		}
	}
}

func TestAnIDPrintsItsNameOnlyIfItHasOne(t *testing.T) {
	assert.Equal(t, "alpha 2 (a:1)", cluster.ID{Cluster: cluster.Alpha, Number: 2, Name: "a:1", Addr: "a:1"}.String())
	assert.Equal(t, "beta 1 (n=a:1)", cluster.ID{Cluster: cluster.Beta, Number: 1, Name: "n", Addr: "a:1"}.String())
}
