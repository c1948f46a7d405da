package discovery_test

import (
	"net"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/highread-go/memcache/highread"
	"github.com/highread-go/memcache/highread/discovery"
	"github.com/highread-go/memcache/highread/highreadtest"
	"github.com/highread-go/memcache/internal/testbed/fakedns"
)

func srvSource(t *testing.T, z fakedns.Zone) discovery.SRV {
	return discovery.SRV{Name: "_memcache._tcp.cache.test.", Resolver: fakedns.Start(t, z)}
}

func record(target string, priority, weight uint16) net.SRV {
	return net.SRV{Target: target, Port: 7, Priority: priority, Weight: weight}
}

func TestSRVTurnsRecordsIntoNamedWeightedServers(t *testing.T) {
	const a, b = "a.test:7=a.test.:7", "b.test:7=b.test.:7"
	for name, c := range map[string]struct {
		records []net.SRV
		want    []string
	}{
		"weights in lowest terms":   {[]net.SRV{record("B.test.", 0, 30), record("a.test.", 0, 20)}, []string{a + ":2", b + ":3"}},
		"equal weights vanish":      {[]net.SRV{record("a.test.", 0, 50), record("b.test.", 0, 50)}, []string{a, b}},
		"all weights 0":             {[]net.SRV{record("a.test.", 0, 0), record("b.test.", 0, 0)}, []string{a, b}},
		"weight 0 among others":     {[]net.SRV{record("a.test.", 0, 0), record("b.test.", 0, 65535)}, []string{a, b + ":65535"}},
		"only the lowest priority":  {[]net.SRV{record("a.test.", 20, 1), record("b.test.", 10, 1)}, []string{b}},
		"the heaviest of repeats":   {[]net.SRV{record("a.test.", 0, 1), record("A.test.", 0, 3), record("b.test.", 0, 1)}, []string{a + ":3", b}},
		"a single label has no dot": {[]net.SRV{record("localhost.", 0, 1)}, []string{"localhost:7"}},
	} {
		t.Run(name, func(t *testing.T) {
			servers, err := srvSource(t, fakedns.Zone{SRV: c.records}).Servers(t.Context())
			require.NoError(t, err)
			assert.Equal(t, c.want, servers)
		})
	}
}

func TestSRVGivesAnErrorAndNeverPartOfAList(t *testing.T) {
	good := record("a.test.", 0, 1)
	for name, z := range map[string]fakedns.Zone{
		"no records":        {},
		"failure":           {SRV: []net.SRV{good}, Failing: fakedns.SRV},
		"service withdrawn": {SRV: []net.SRV{record(".", 0, 0)}},
		"port 0":            {SRV: []net.SRV{good, {Target: "b.test."}}},
		"second entry":      {SRV: []net.SRV{good, record("b,c.test.", 0, 1)}},
		"line break":        {SRV: []net.SRV{good, record("b\nc.test.", 0, 1)}},
		"socket":            {SRV: []net.SRV{good, record("/no/such.sock.", 0, 1)}},
		"name":              {SRV: []net.SRV{good, record("b=c.test.", 0, 1)}},
	} {
		t.Run(name, func(t *testing.T) {
			servers, err := srvSource(t, z).Servers(t.Context())
			require.ErrorContains(t, err, "SRV _memcache._tcp.cache.test.")
			assert.Nil(t, servers)
		})
	}
}

func TestAClientReachesTheTargetsOfSRVRecords(t *testing.T) {
	fleet, _ := highreadtest.New(t, highreadtest.Servers(2, 0))
	z := fakedns.Zone{IPs: []string{"127.0.0.1"}}
	for i, target := range []string{"a.test.", "b.test."} {
		z.SRV = append(z.SRV, net.SRV{Target: target, Port: addrPort(fleet.Alpha()[i]).Port(), Weight: uint16(i + 1)})
	}
	source := srvSource(t, z)
	alpha, err := source.Servers(t.Context())
	require.NoError(t, err)
	client := fleet.NewClient(func(c *highread.Config) {
		c.Alpha, c.Timeout, c.MinCopies = alpha, patience, 2
		c.Dial = (&net.Dialer{Resolver: source.Resolver}).DialContext
	})

	require.NoError(t, client.Set(t.Context(), "key", []byte("value"), 0))

	for _, server := range fleet.Alpha() {
		value, _ := server.Peek("key")
		assert.Equal(t, "value", string(value))
	}
}
