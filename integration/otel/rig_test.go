package otel_test

import (
	"context"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.opentelemetry.io/otel/attribute"
	sdkmetric "go.opentelemetry.io/otel/sdk/metric"
	"go.opentelemetry.io/otel/sdk/metric/metricdata"
	sdktrace "go.opentelemetry.io/otel/sdk/trace"
	"go.opentelemetry.io/otel/sdk/trace/tracetest"
	"go.uber.org/goleak"

	"github.com/highread-go/memcache/highread"
	"github.com/highread-go/memcache/highread/highreadotel"
	"github.com/highread-go/memcache/highread/highreadtest"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

// patience only has to turn a hang into a failure.
const patience = 15 * time.Second

// rig is an instrumented client with its fleet and all that it has reported.
type rig struct {
	t      *testing.T
	fleet  *highreadtest.Fleet
	client *highreadotel.Client
	reader *sdkmetric.ManualReader
	spans  *tracetest.SpanRecorder
	traces *sdktrace.TracerProvider
}

func newRig(t *testing.T, options highreadotel.Options, hooks highread.Hooks) *rig {
	r := &rig{t: t, reader: sdkmetric.NewManualReader(), spans: tracetest.NewSpanRecorder()}
	r.fleet, _ = highreadtest.New(t, highreadtest.Configure(func(c *highread.Config) {
		c.Name, c.Namespace, c.Timeout = "shop", "ns:", patience
	}))
	r.traces = sdktrace.NewTracerProvider(sdktrace.WithSpanProcessor(r.spans))
	options.MeterProvider, options.TracerProvider = sdkmetric.NewMeterProvider(sdkmetric.WithReader(r.reader)), r.traces
	config := r.fleet.Config()
	config.Hooks = hooks
	var err error
	r.client, err = highreadotel.New(config, options)
	require.NoError(t, err)
	t.Cleanup(func() { assert.NoError(t, r.client.Close()) })
	return r
}

func (r *rig) collect() map[string]metricdata.Metrics {
	var collected metricdata.ResourceMetrics
	assert.NoError(r.t, r.reader.Collect(context.Background(), &collected))
	byName := map[string]metricdata.Metrics{}
	for _, scope := range collected.ScopeMetrics {
		for _, m := range scope.Metrics {
			byName[m.Name] = m
		}
	}
	return byName
}

// sum adds up the points of a metric that have every "key=value". A histogram
// gives its count, and "key=" means that the attribute is absent.
func (r *rig) sum(name string, having ...string) (total float64) {
	add := func(set attribute.Set, value float64) {
		all := texts(set.ToSlice())
		for _, pair := range having {
			if key, want, _ := strings.Cut(pair, "="); all[key] != want {
				return
			}
		}
		total += value
	}
	switch data := r.collect()[name].Data.(type) {
	case metricdata.Sum[int64]:
		each(data.DataPoints, add)
	case metricdata.Sum[float64]:
		each(data.DataPoints, add)
	case metricdata.Gauge[int64]:
		each(data.DataPoints, add)
	case metricdata.Gauge[float64]:
		each(data.DataPoints, add)
	case metricdata.Histogram[float64]:
		for _, point := range data.DataPoints {
			add(point.Attributes, float64(point.Count))
		}
	}
	return total
}

func each[N int64 | float64](points []metricdata.DataPoint[N], add func(attribute.Set, float64)) {
	for _, point := range points {
		add(point.Attributes, float64(point.Value))
	}
}

func (r *rig) eventually(what string, condition func() bool) {
	r.t.Helper()
	require.Eventually(r.t, condition, patience, 5*time.Millisecond, what)
}

func (r *rig) lastSpan() sdktrace.ReadOnlySpan {
	ended := r.spans.Ended()
	require.NotEmpty(r.t, ended)
	return ended[len(ended)-1]
}

func (r *rig) killAll() {
	for _, server := range r.fleet.Servers() {
		server.Kill()
	}
}

func texts(attributes []attribute.KeyValue) map[string]string {
	all := map[string]string{}
	for _, a := range attributes {
		all[string(a.Key)] = a.Value.Emit()
	}
	return all
}
