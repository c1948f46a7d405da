package main

import (
	"encoding/json"
	"fmt"
	"net/http"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

const monitoring = "../monitoring/"

// command skips the test if the program is not installed, unless real servers are required.
func command(t *testing.T, program string, args ...string) *exec.Cmd {
	if _, err := exec.LookPath(program); err != nil && os.Getenv("HIGHREAD_REQUIRE_MEMCACHED") != "1" {
		t.Skipf("%s is not installed", program)
	}
	return exec.CommandContext(t.Context(), program, args...)
}

func TestEachAlertFiresWhenItShouldAndNoSooner(t *testing.T) {
	t.Parallel()
	output, err := command(t, "promtool", "test", "rules", monitoring+"alerts_test.yml").CombinedOutput()
	assert.NoError(t, err, "%s", output)
	for _, name := range regexp.MustCompile(`alert: \w+`).FindAllString(readFile(t, monitoring+"alerts.yml"), -1) {
		assert.Contains(t, readFile(t, monitoring+"alerts_test.yml"), "- alertname"+strings.TrimPrefix(name, "alert")+"\n")
	}
}

func TestPrometheusHasDataForEveryQueryOfTheDashboardAndTheAlerts(t *testing.T) {
	t.Parallel()
	service, fleet, _ := startSite(t)
	prometheus := startPrometheus(t, service)
	service.status("/products/7")
	require.Eventually(t, func() bool {
		return service.status("/products/7") == http.StatusOK && prometheus.finds("highread_list_info")
	},
		time.Minute, 100*time.Millisecond)

	for _, server := range fleet.Servers() {
		server.Kill() // so that the series of errors begin
	}
	for _, query := range append(dashboardQueries(t), alertSelectors(t)...) {
		require.Eventually(t, func() bool {
			service.status("/products/7")
			service.status("/ready")
			return prometheus.finds(query)
		}, patience, 100*time.Millisecond, query)
	}
	require.Eventually(t, func() bool { return prometheus.finds(`ALERTS{alertname="HighreadUnreachable"}`) }, patience, 100*time.Millisecond)
}

// dashboardQueries fills in the variables, as Grafana would.
func dashboardQueries(t *testing.T) (queries []string) {
	var dashboard struct {
		Panels []struct{ Targets []struct{ Expr string } }
	}
	require.NoError(t, json.Unmarshal([]byte(readFile(t, monitoring+"dashboard.json")), &dashboard))
	for _, panel := range dashboard.Panels {
		for _, target := range panel.Targets {
			queries = append(queries, strings.NewReplacer("$job", "httpcache", "$__rate_interval", "1m").Replace(target.Expr))
		}
	}
	require.NotEmpty(t, queries)
	return queries
}

// alertSelectors returns the series that the rules read, which the rules' own test makes up.
func alertSelectors(t *testing.T) []string {
	series := regexp.MustCompile(`(highread_(server_|lookups|hidden|other)|db_client)\w+({.*?})?`)
	return series.FindAllString(readFile(t, monitoring+"alerts.yml"), -1)
}

type prometheusServer struct{ site }

func startPrometheus(t *testing.T, scraped site) prometheusServer {
	dir := t.TempDir()
	rules, err := filepath.Abs(monitoring + "alerts.yml")
	require.NoError(t, err)
	config := fmt.Sprintf(`
global: {scrape_interval: 1s, evaluation_interval: 1s}
rule_files: [%q]
scrape_configs: [{job_name: httpcache, static_configs: [{targets: [%q]}]}]`, rules, strings.TrimPrefix(scraped.url, "http://"))
	require.NoError(t, os.WriteFile(filepath.Join(dir, "prometheus.yml"), []byte(config), 0o600))
	log, err := os.Create(filepath.Join(dir, "log"))
	require.NoError(t, err)
	defer log.Close()

	cmd := command(t, "prometheus", "--config.file=prometheus.yml", "--storage.tsdb.path=data", "--web.listen-address=127.0.0.1:0")
	cmd.Dir, cmd.Stderr = dir, log
	require.NoError(t, cmd.Start())
	t.Cleanup(func() { _ = cmd.Wait() }) // the end of the test kills it
	var address []string
	require.Eventually(t, func() bool {
		address = regexp.MustCompile(`"Listening on".* address=(\S+)\s`).FindStringSubmatch(readFile(t, log.Name()))
		return address != nil
	}, time.Minute, 50*time.Millisecond)
	return prometheusServer{site{t, "http://" + address[1]}}
}

// finds reports whether a query is valid and gives some series.
func (p prometheusServer) finds(query string) bool {
	var answer struct {
		Data struct{ Result []json.RawMessage }
	}
	_, body := p.get("/api/v1/query?query=" + url.QueryEscape(query))
	return json.Unmarshal([]byte(body), &answer) == nil && len(answer.Data.Result) > 0
}

func readFile(t *testing.T, name string) string {
	text, err := os.ReadFile(name)
	assert.NoError(t, err)
	return string(text)
}
