package cluster_test

import (
	"strings"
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
		`["user:hunter2;x@a"]`, "tcp://a:1?password=hunter2", "a:1,password=hunter2", "a:1;Password=x,hunter2!",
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

func TestPastedListsMeanTheSameAsCleanOnes(t *testing.T) {
	for clean, pasted := range map[string][]string{
		"a:1,b:2": {
			"a:1 b:2", "a:1\tb:2", "a:1\u00a0b:2", "a:1;b:2;", "a:1 ; b:2", "a:1\rb:2", "\ufeffa:1,b:2", "a:1\u200b,b:2",
			`"a:1,b:2"`, `'a:1 b:2'`, "“a:1, b:2”", `"a:1" "b:2"`, `["a:1", "b:2"]`, "[\r\n \"a:1\",\r\n \"b:2\"\r\n]\r\n",
			`['a:1', 'b:2']`, `('a:1', 'b:2',)`, `{"a:1", "b:2"}`, "[a:1 b:2]", `'["a:1","b:2"]'`, "- a:1\n- 'b:2'\n",
		},
		"a,b":                {"a;b", `["a","b"]`},
		"10.0.0.1,10.0.0.2":  {"10.0.0.1 10.0.0.2"},
		"[::1]:1,[::2]":      {"[[::1]:1, [::2]]", "[::1]:1 [::2]", "[::1]:1;[::2]"},
		"x=a:1,y=b:2:3":      {`"x=a:1,y=b:2:3"`, `["x=a:1","y=b:2:3"]`, "x=a:1 y=b:2:3", "\ufeffx=a:1;y=b:2:3"},
		"/a.sock,/b.sock":    {"/a.sock /b.sock", "/a.sock;unix:/b.sock", "/a.sock\r/b.sock", `"/a.sock,/b.sock"`},
		"/a.sock,b:2":        {"/a.sock b:2", "/a.sock; b:2"},
		"/my dir/a;b,host:1": {`["/my dir/a;b", "host:1"]`},
		"":                   {`""`, "[]", "\ufeff\r\n"},
	} {
		for _, list := range pasted {
			servers, err := cluster.Parse(list)
			assert.NoError(t, err)
			assert.Equal(t, parse(t, clean), servers, list)
		}
	}
}

func TestOddAddressesThatCanWorkKeepTheirNames(t *testing.T) {
	for address, name := range map[string]string{
		"cache.example.": "cache.example.:11211", "_a_:1": "_a_:1", "cache.1": "cache.1:11211", "node.11211:1": "node.11211:1",
		"10-0-0-1": "10-0-0-1:11211", "10.0.0.1.nip.example": "10.0.0.1.nip.example:11211", "3f4e5a6b7c8d": "3f4e5a6b7c8d:11211",
		"München": "münchen:11211", "0.0.0.0": "0.0.0.0:11211", "[10.0.0.1]:1": "10.0.0.1:1", "[ ::1 ] : +1": "[::1]:1",
		"inet:1": "inet:1", "a :1": "a:1", "a:1 :2": "a:1", "[fe80::1%Ethernet 2]:1": "[fe80::1%Ethernet 2]:1",
		"/my dir/a b.sock": "/my dir/a b.sock", "/run/a;b.sock": "/run/a;b.sock", "/run/a.sock copy": "/run/a.sock copy", "/run/a:1": "/run/a:1",
		"1=a": "1", "a:1=b:2": "a:1", "who?=a": "who?", "a?b=c:1": "a?b", "ALPHA=a:1": "ALPHA", `"n"=a`: `"n"`, "user=a": "user",
	} {
		if servers := parse(t, address); assert.Len(t, servers, 1, address) {
			assert.Equal(t, name, servers[0].Name)
		}
	}
}

func TestWhatCannotBeAServerIsRefusedWithWhatToWrite(t *testing.T) {
	for address, want := range map[string]string{
		"11211": `write "localhost:11211"`, ":11212": `write "localhost:11212"`, "a,11211": "host:port", "('a', 11211)": "host:port",
		"10.0.1.1.11211": `write "10.0.1.1:11211"`, "a.example.11211": `write "a.example:11211"`, "a 11211": `write "a:11211"`,
		"10.0.1.256": "IPv4", "10.0.1:1": "IPv4", "10.0.01.1": "IPv4", "10.0.1.1.": "IPv4", "10.0.1.1-4": "IPv4", "n=10.0.1.256:1": "IPv4",
		"224.0.0.1": "multicast", "a..b": "dot", ".a": "dot", ".": "letter", "-": "letter", "-a": "hyphen", "a-.b": "hyphen",
		strings.Repeat("a", 64): "63", strings.Repeat("a.", 128): "253", "/": "socket", "/" + strings.Repeat("a", 108): "socket",
		"::1:11211": `write "[::1]:11211"`, "fe80::1%eth0:11211": `write "[fe80::1%eth0]:11211"`,
		"c1:11211?weight=2": `write "c1:11211:2"`, "c1?weight=2": `write "c1:11211:2"`, "c1:1?persistent=yes": `write "c1:1"`,
		"tcp://a:1?persistent=1&weight=2": `write "a:1:2"`, "memcached://a:1/": `write "a:1"`, "a:1;weight=2": `write "a:1:2"`,
		"a:1 weight=2": `write "a:1:2"`, "a:1,ssl=true": "option", "tls://a:1": "Config.TLS",
		"inet:a:1": `write "a:1"`, "inet6:[::1]:1": `write "[::1]:1"`, "--SERVER=a:1/?2": `write "a:1:2"`,
		"--SERVER=a:1 --SERVER=b:1": `write "a:1,b:1"`, `--SOCKET="/a"`: `write "/a"`,
		"a:1:2 one": `write "one=a:1:2"`, "- a:1:2 one": `write "one=a:1:2"`, "a:1 10.0.1.256:1": `"10.0.1.256:1": an IPv4`, "a:1;b:0": `"b:0": the port`,
		"a:1:2 shard:1": "commas", "a b": "commas", "a:1 b": "commas", "a:1|b:1": "commas",
		`ALPHA="a:1,b:1"`: "only what follows", "export ALPHA=a:1": "only what follows", "ALPHA=a:1 b:1": "only what follows",
		"${ALPHA}": "variable", "{{host}}:1": "variable", "# old, spare\na:1": "comment", "a:1 # old": "comment",
		`"n=a:1,b:1"x`: "quote", "\xff\xfea\x00": "UTF-16", "./a.sock": "absolute",
	} {
		servers, err := cluster.Parse(address)
		assert.ErrorContains(t, err, want, address)
		assert.Nil(t, servers, address)
	}
}
