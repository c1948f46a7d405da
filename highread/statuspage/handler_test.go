//go:build go1.25

package statuspage

import (
	"encoding/json"
	"fmt"
	"net/http"
	"net/http/httptest"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/highread-go/memcache/highread"
	"github.com/highread-go/memcache/highread/highreadtest"
)

// drill runs a test in virtual time, on 2+2 servers that hold some keys.
func drill(t *testing.T, test func(*testing.T, *highreadtest.Fleet, *highreadtest.Client), options ...highreadtest.Option) {
	synctest.Test(t, func(t *testing.T) {
		fleet, client := highreadtest.New(t, append(options, highreadtest.InMemory())...)
		for i := range 100 {
			require.NoError(t, client.Set(t.Context(), fmt.Sprint("secret-key-", i), []byte("secret-value"), 0))
		}
		await(t, client, func(r *report) bool { return r.State == healthy })
		test(t, fleet, client)
	})
}

func request(client *highreadtest.Client, method, target string) *httptest.ResponseRecorder {
	w := httptest.NewRecorder()
	Handler(client.Client).ServeHTTP(w, httptest.NewRequest(method, target, nil))
	return w
}

func html(client *highreadtest.Client) string { return request(client, "GET", "/").Body.String() }

func await(t *testing.T, client *highreadtest.Client, done func(*report) bool) *report {
	t.Helper()
	for deadline := time.Now().Add(time.Minute); ; time.Sleep(100 * time.Millisecond) {
		var r report
		body := request(client, "GET", "/?format=json").Body.Bytes()
		require.NoError(t, json.Unmarshal(body, &r))
		if done(&r) {
			return &r
		}
		require.True(t, time.Now().Before(deadline), "the page still says %s", body)
	}
}

func runbooks(r *report) (names []string) {
	for _, a := range r.Advice {
		names = append(names, a.Runbook)
	}
	return names
}

func TestItFollowsAServerThatDiesAndIsRefilled(t *testing.T) {
	slowly := highreadtest.Configure(func(c *highread.Config) { c.UpkeepRate = 100 })
	drill(t, func(t *testing.T, fleet *highreadtest.Fleet, client *highreadtest.Client) {
		assert.NotContains(t, html(client), "What to do now")

		killed := time.Now()
		fleet.Beta()[1].Kill()
		require.NoError(t, client.Set(t.Context(), "secret-key-0", []byte("secret-value"), 0))
		assert.Contains(t, html(client), "Keys with a missed write: 1")
		time.Sleep(90 * time.Second)
		r := await(t, client, func(r *report) bool { return r.State == degraded })
		assert.Equal(t, 3, r.FewestCopies)
		assert.Equal(t, []string{"A server is down"}, runbooks(r))
		assert.Equal(t, []string{"beta 2"}, r.inState(down))
		assert.WithinDuration(t, killed, r.Clusters[1].Servers[1].Since, time.Second)
		assert.Contains(t, html(client), ">1 min 30 s<")
		assert.NotContains(t, html(client), "secret")

		fleet.Beta()[1].Restart()
		r = await(t, client, func(r *report) bool { return r.Clusters[1].Servers[1].State == refilling })
		assert.Equal(t, []string{"Recovery is slow"}, runbooks(r))
		assert.Contains(t, html(client), "<progress")
		r = await(t, client, func(r *report) bool { return r.State == healthy })
		assert.GreaterOrEqual(t, r.Clusters[1].Servers[1].Stats.Items, uint64(100))
	}, slowly)
}

func TestItTellsALostClusterFromAnOutage(t *testing.T) {
	drill(t, func(t *testing.T, fleet *highreadtest.Fleet, client *highreadtest.Client) {
		client.BlackHole(fleet.Alpha()[:2]...)
		r := await(t, client, func(r *report) bool { return r.FewestCopies == 2 })
		assert.Equal(t, []string{"A cluster is down"}, runbooks(r))

		client.BlackHole(fleet.Beta()[0])
		r = await(t, client, func(r *report) bool { return r.FewestCopies == 1 })
		assert.Equal(t, degraded, r.State)
		assert.Equal(t, []string{"A cluster is down", "A server is down"}, runbooks(r))

		client.BlackHole(fleet.Beta()[1])
		r = await(t, client, func(r *report) bool { return r.State == outage })
		assert.Contains(t, r.Summary, "Some keys have no copy")

		client.BlackHole()
		r = await(t, client, func(r *report) bool { return len(r.inState(down)) == 5 })
		assert.Contains(t, r.Summary, "No server can be read")
		assert.Equal(t, "The cache is unreachable", r.Advice[0].Runbook)
	}, highreadtest.Servers(2, 3))
}

func TestItShowsAServerThatNeedsAnOperator(t *testing.T) {
	drill(t, func(t *testing.T, fleet *highreadtest.Fleet, client *highreadtest.Client) {
		fleet.Alpha()[0].Restart()
		r := await(t, client, func(r *report) bool { return len(r.inState(stuck)) > 0 })
		assert.Equal(t, []string{"A server is stuck"}, runbooks(r))
		assert.Contains(t, r.Clusters[0].Servers[0].Error, "-X")
	}, highreadtest.Args("-X"))
}

func TestItShowsAnotherListAndEscapesItsNames(t *testing.T) {
	drill(t, func(t *testing.T, fleet *highreadtest.Fleet, client *highreadtest.Client) {
		client.SetClusterName("<script>")
		other := fleet.NewClient(func(c *highread.Config) { c.Beta = append(c.Beta, "x<b>x="+fleet.AddServer().Addr()) })
		require.NoError(t, other.Set(t.Context(), "key", nil, 0))
		r := await(t, client, func(r *report) bool { return len(r.Lists) == 2 })
		assert.Contains(t, runbooks(r), "Clients disagree on the servers")
		for _, page := range []string{html(client), html(other)} {
			assert.Contains(t, page, "x&lt;b&gt;x")
			assert.NotContains(t, page, "<script")
		}
	})
}

func TestAFrozenServerDoesNotHoldThePageUp(t *testing.T) {
	drill(t, func(t *testing.T, fleet *highreadtest.Fleet, client *highreadtest.Client) {
		fleet.Alpha()[0].Freeze()
		defer fleet.Alpha()[0].Thaw()
		began := time.Now()
		assert.Contains(t, html(client), "<h1>degraded</h1>")
		assert.LessOrEqual(t, time.Since(began), patience)
	}, highreadtest.Configure(func(c *highread.Config) { c.Timeout = time.Hour }))
}

func TestItOnlyReads(t *testing.T) {
	drill(t, func(t *testing.T, fleet *highreadtest.Fleet, client *highreadtest.Client) {
		time.Sleep(time.Minute)
		reader := fleet.NewClient(func(c *highread.Config) { c.ReadOnly = true })
		writes := fleet.Alpha()[0].Stat("cmd_set")
		assert.Contains(t, html(reader), "<h1>healthy</h1>")
		assert.Equal(t, writes, fleet.Alpha()[0].Stat("cmd_set"))
		assert.Equal(t, http.StatusMethodNotAllowed, request(client, "POST", "/").Code)

		require.NoError(t, client.Close())
		assert.Equal(t, http.StatusServiceUnavailable, request(client, "GET", "/").Code)
	})
}

func TestAClientWithNoServersIsAnOutage(t *testing.T) {
	r := newReport(nil, nil, nil, time.Now())
	assert.Equal(t, outage, r.State)
}

func TestRefillingIsGivenInPercent(t *testing.T) {
	s := newServer(&highread.ServerHealth{Up: true, Refilling: true, Refilled: 0.375}, map[string]string{}, time.Now())
	assert.Equal(t, &refill{Percent: 37}, s.Refill)
}
