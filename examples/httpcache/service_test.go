package main

import (
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/prometheus/common/expfmt"
	"github.com/prometheus/common/model"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/highread-go/memcache/highread/highreadtest"
)

// patience only has to turn a hang into a failure.
const patience = 15 * time.Second

var quiet = slog.New(slog.DiscardHandler)

// site is a running service, as its callers see it.
type site struct {
	t   *testing.T
	url string
}

func startSite(t *testing.T) (site, *highreadtest.Fleet, *catalog) {
	fleet, _ := highreadtest.New(t)
	config, source := fleet.Config(), &catalog{delay: 10 * time.Millisecond}
	config.Timeout = patience
	service, err := newService(config, source, quiet)
	require.NoError(t, err)
	server := httptest.NewServer(service.routes())
	t.Cleanup(func() {
		server.Close()
		assert.NoError(t, service.close())
	})
	return site{t, server.URL}, fleet, source
}

func (s site) get(path string) (status int, body string) {
	client := http.Client{Transport: &http.Transport{DisableKeepAlives: true}, Timeout: patience}
	response, err := client.Get(s.url + path)
	if !assert.NoError(s.t, err) {
		return 0, ""
	}
	defer response.Body.Close()
	text, err := io.ReadAll(response.Body)
	assert.NoError(s.t, err)
	return response.StatusCode, string(text)
}

func (s site) status(path string) int {
	status, _ := s.get(path)
	return status
}

// scrape adds up the samples of one name that have the labels, as Prometheus reads them.
func (s site) scrape(name model.LabelValue, labels model.LabelSet) (total float64) {
	status, body := s.get("/metrics")
	assert.Equal(s.t, http.StatusOK, status)
	parser := expfmt.NewTextParser(model.LegacyValidation)
	families, err := parser.TextToMetricFamilies(strings.NewReader(body))
	assert.NoError(s.t, err)
	for _, family := range families {
		samples, err := expfmt.ExtractSamples(&expfmt.DecodeOptions{}, family)
		assert.NoError(s.t, err)
		for _, sample := range samples {
			if has := model.LabelSet(sample.Metric); has[model.MetricNameLabel] == name && has.Merge(labels).Equal(has) {
				total += float64(sample.Value)
			}
		}
	}
	return total
}

func TestConcurrentRequestsForAProductCauseOneLoad(t *testing.T) {
	site, _, source := startSite(t)
	var requests sync.WaitGroup
	for range 20 {
		requests.Go(func() {
			_, body := site.get("/products/7")
			assert.JSONEq(t, `{"id":7,"name":"Product 7","cents":799,"load":1}`, body)
		})
	}
	requests.Wait()
	assert.EqualValues(t, 1, source.loads.Load())
}

func TestAMissingProductIsRememberedAndABadIDIsNotLoaded(t *testing.T) {
	site, _, source := startSite(t)
	assert.Equal(t, http.StatusNotFound, site.status("/products/5000"))
	assert.Equal(t, http.StatusNotFound, site.status("/products/5000"))
	assert.Equal(t, http.StatusBadRequest, site.status("/products/seven"))
	assert.EqualValues(t, 1, source.loads.Load())
}

func TestAServersFailureShowsInTheScrapeButNotToCallers(t *testing.T) {
	site, fleet, source := startSite(t)
	const products = 10
	browse := func() {
		for id := 1; id <= products; id++ {
			require.Equal(t, http.StatusOK, site.status(fmt.Sprint("/products/", id)))
		}
	}
	browse()
	require.EqualValues(t, 4, site.scrape("highread_server_up", nil))

	victim := fleet.Alpha()[0]
	victim.Kill()
	browse()

	assert.EqualValues(t, products, source.loads.Load(), "the other copies had every product")
	labels := model.LabelSet{"highread_cluster": "alpha", "highread_server": model.LabelValue(victim.Addr())}
	require.Eventually(t, func() bool {
		return site.status("/ready") == http.StatusOK && site.scrape("highread_server_up", labels) == 0
	}, patience, 10*time.Millisecond)
	assert.EqualValues(t, 3, site.scrape("highread_server_up", nil))
	assert.Positive(t, site.scrape("highread_server_errors_total", labels))
	for _, result := range []model.LabelValue{"hit", "miss"} {
		assert.EqualValues(t, products, site.scrape("highread_lookups_total", model.LabelSet{"highread_domain": "product", "highread_result": result}))
	}
	assert.EqualValues(t, 2*products, site.scrape("db_client_operation_duration_seconds_count",
		model.LabelSet{"db_system_name": "memcached", "db_operation_name": "Fetch"}))

	victim.Restart()
	require.Eventually(t, func() bool {
		return site.status("/ready") == http.StatusOK && site.scrape("highread_server_up", labels) == 1
	}, patience, 10*time.Millisecond)
}

func TestWithEveryServerDeadTheServiceAnswersButIsNotReady(t *testing.T) {
	site, fleet, _ := startSite(t)
	for _, server := range fleet.Servers() {
		server.Kill()
	}
	assert.Equal(t, http.StatusServiceUnavailable, site.status("/ready"), "even before any server has been tried")
	assert.Equal(t, http.StatusOK, site.status("/products/7"))
	assert.Positive(t, site.scrape("highread_hidden_errors_total", model.LabelSet{"error_type": "unavailable"}))

	fleet.Beta()[0].Restart()
	require.Eventually(t, func() bool { return site.status("/ready") == http.StatusOK }, patience, 10*time.Millisecond)
}
