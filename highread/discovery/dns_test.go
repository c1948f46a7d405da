package discovery_test

import (
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/highread-go/memcache/highread/discovery"
	"github.com/highread-go/memcache/internal/testbed/fakedns"
)

func TestDNSListsAServerForEachRecordOfTheChosenFamily(t *testing.T) {
	dual := []string{"127.0.0.3", "::1", "127.0.0.2", "127.0.0.3"}
	for name, c := range map[string]struct {
		ips    []string
		source discovery.DNS
		want   []string
	}{
		"A records win by default":  {dual, discovery.DNS{}, []string{"127.0.0.2:11211", "127.0.0.3:11211"}},
		"AAAA records do otherwise": {[]string{"::1"}, discovery.DNS{}, []string{"[::1]:11211"}},
		"ip4":                       {dual, discovery.DNS{Network: "ip4", Port: 7}, []string{"127.0.0.2:7", "127.0.0.3:7"}},
		"ip6":                       {dual, discovery.DNS{Network: "ip6", Port: 7}, []string{"[::1]:7"}},
		"both":                      {dual, discovery.DNS{Network: "ip", Port: 7}, []string{"127.0.0.2:7", "127.0.0.3:7", "[::1]:7"}},
		"both, with only one":       {[]string{"127.0.0.2"}, discovery.DNS{Network: "ip", Port: 7}, []string{"127.0.0.2:7"}},
	} {
		t.Run(name, func(t *testing.T) {
			c.source.Host, c.source.Resolver = "cache.test.", fakedns.Start(t, fakedns.Zone{IPs: c.ips})
			servers, err := c.source.Servers(t.Context())
			require.NoError(t, err)
			assert.Equal(t, c.want, servers)
		})
	}
}

func TestDNSGivesAnErrorAndNeverPartOfAList(t *testing.T) {
	dual := []string{"127.0.0.2", "::1"}
	for name, c := range map[string]struct {
		zone   fakedns.Zone
		source discovery.DNS
		want   string
	}{
		"no records":          {fakedns.Zone{}, discovery.DNS{}, "lists no server"},
		"A fails":             {fakedns.Zone{IPs: dual, Failing: fakedns.A}, discovery.DNS{}, "server misbehaving"},
		"AAAA fails":          {fakedns.Zone{IPs: dual, Failing: fakedns.AAAA}, discovery.DNS{Network: "ip"}, "server misbehaving"},
		"unspecified address": {fakedns.Zone{IPs: []string{"0.0.0.0"}}, discovery.DNS{}, "not a server's address"},
		"bad port":            {fakedns.Zone{IPs: dual}, discovery.DNS{Port: 65536}, "port must be"},
		"bad network":         {fakedns.Zone{IPs: dual}, discovery.DNS{Network: "tcp"}, "network must be"},
	} {
		t.Run(name, func(t *testing.T) {
			c.source.Host, c.source.Resolver = "cache.test.", fakedns.Start(t, c.zone)
			servers, err := c.source.Servers(t.Context())
			require.ErrorContains(t, err, c.want)
			assert.ErrorContains(t, err, "DNS cache.test.")
			assert.Nil(t, servers)
		})
	}
}

func TestANameThatCannotBeLookedUpIsRefusedWithItsCause(t *testing.T) {
	resolver := fakedns.Start(t, fakedns.Zone{})
	for name, want := range map[string]string{
		"": "missing", "cache.test:11211": "':'", `"cache.test"`: `'"'`, "\ufeffcache.test": `\ufeff`, "a.test,b.test": "','",
		"10.0.1.256": "IPv4", "a..test": "dot", "memcached://user:hunter2@cache.test": "':'",
	} {
		for _, source := range []discovery.Source{discovery.DNS{Host: name, Resolver: resolver}, discovery.SRV{Name: name, Resolver: resolver}} {
			_, err := source.Servers(t.Context())
			require.ErrorContains(t, err, want, name)
			assert.NotContains(t, err.Error(), "hunter2")
		}
	}
}
