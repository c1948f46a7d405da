package otel_test

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/codes"
	"go.opentelemetry.io/otel/sdk/metric/metricdata"
	"go.opentelemetry.io/otel/trace"

	"github.com/highread-go/memcache/highread"
	"github.com/highread-go/memcache/highread/highreadotel"
)

const duration = "db.client.operation.duration"

func TestACallFollowsTheDatabaseConventions(t *testing.T) {
	r := newRig(t, highreadotel.Options{}, highread.Hooks{})
	require.NoError(t, r.client.Set(t.Context(), "key", []byte("value"), 0))

	want := map[string]string{"db.system.name": "memcached", "db.namespace": "ns:", "db.operation.name": "Set", "highread.client": "shop"}
	m := r.collect()[duration]
	assert.Equal(t, "s", m.Unit)
	points := m.Data.(metricdata.Histogram[float64]).DataPoints
	require.Len(t, points, 1)
	assert.Equal(t, want, texts(points[0].Attributes.ToSlice()))
	assert.Equal(t, []float64{0.001, 0.005, 0.01, 0.05, 0.1, 0.5, 1, 5, 10}, points[0].Bounds)

	span := r.lastSpan()
	want["highread.key_count"] = "1"
	assert.Equal(t, "Set ns:", span.Name())
	assert.Equal(t, trace.SpanKindClient, span.SpanKind())
	assert.Equal(t, want, texts(span.Attributes()))
	assert.Zero(t, r.sum("highread.lookups"), "a write is no lookup")
}

func TestOrdinaryAnswersAreNotErrors(t *testing.T) {
	r := newRig(t, highreadotel.Options{}, highread.Hooks{})
	ctx := t.Context()
	_, err := r.client.Get(ctx, "key")
	require.ErrorIs(t, err, highread.ErrMiss)
	require.NoError(t, r.client.Set(ctx, "key", nil, 0))
	require.ErrorIs(t, r.client.Add(ctx, "key", nil, 0), highread.ErrNotStored)
	require.ErrorIs(t, r.client.CompareAndSwap(ctx, "key", nil, 0, highread.Token{}), highread.ErrConflict)

	assert.EqualValues(t, 4, r.sum(duration, "error.type="))
	for _, span := range r.spans.Ended() {
		assert.Equal(t, codes.Unset, span.Status().Code, span.Name())
	}
}

func TestAFailureHasItsErrorTypeOnTheSpanAndTheMetric(t *testing.T) {
	r := newRig(t, highreadotel.Options{}, highread.Hooks{})
	ctx := t.Context()
	check := func(want string, err error) {
		t.Helper()
		require.Error(t, err)
		assert.Equal(t, codes.Error, r.lastSpan().Status().Code)
		assert.Equal(t, want, texts(r.lastSpan().Attributes())["error.type"])
		assert.EqualValues(t, 1, r.sum(duration, "error.type="+want))
	}
	failUpdate := func(err error) error {
		return r.client.Update(ctx, "key", 0, func([]byte, bool) ([]byte, error) { return nil, err })
	}
	check("invalid_key", r.client.Set(ctx, "", nil, 0))
	check("too_large", r.client.Set(ctx, "big", make([]byte, 2<<20), 0))
	check("_OTHER", failUpdate(errors.New("refused")))
	check("canceled", failUpdate(context.Canceled))
	check("unknown_outcome", failUpdate(errors.Join(context.DeadlineExceeded, highread.ErrUnknownOutcome)))
	r.killAll()
	check("unavailable", r.client.Set(ctx, "key", nil, 0))
	require.NoError(t, r.client.Close())
	check("closed", r.client.Set(ctx, "key", nil, 0))
}

func TestNoKeyIsRecordedByDefaultEvenIfAnErrorQuotesIt(t *testing.T) {
	r := newRig(t, highreadotel.Options{}, highread.Hooks{})
	_, err := r.client.Fetch(t.Context(), "secret", 0, func(context.Context) ([]byte, error) {
		return nil, errors.New("cannot load secret")
	})
	require.Error(t, err)

	span := r.lastSpan()
	reported := fmt.Sprint(span.Name(), texts(span.Attributes()), span.Status(), span.Events(), r.collect())
	assert.Contains(t, reported, "Fetch")
	assert.NotContains(t, reported, "secret")
}

func TestRecordedKeysAreFewShortAndValidText(t *testing.T) {
	r := newRig(t, highreadotel.Options{RecordKeys: true}, highread.Hooks{})
	keys := append([]string{"bad\xff", strings.Repeat("x", 1000)}, slices.Repeat([]string{"secret"}, 30)...)
	_, err := r.client.GetMulti(t.Context(), keys)
	require.NoError(t, err)

	want := append([]string{"bad\uFFFD", strings.Repeat("x", 250)}, keys[2:16]...)
	assert.Contains(t, r.lastSpan().Attributes(), attribute.StringSlice("highread.keys", want))
	assert.NotContains(t, fmt.Sprint(r.collect()), "secret")
}

func TestLookupsAreCountedByDomainWithFailuresApartFromMisses(t *testing.T) {
	r := newRig(t, highreadotel.Options{Domain: func(key string) string {
		domain, _, _ := strings.Cut(key, ":")
		return domain
	}}, highread.Hooks{})
	ctx := t.Context()
	require.NoError(t, r.client.Set(ctx, "user:1", nil, 0))
	_, err := r.client.GetMulti(ctx, []string{"user:1", "user:2", "user:3", "page:1", ""})
	require.ErrorIs(t, err, highread.ErrInvalidKey)
	assert.Equal(t, "1", texts(r.lastSpan().Attributes())["highread.hit_count"])
	for range 3 {
		_, err := r.client.Fetch(ctx, "page:2", 0, func(context.Context) ([]byte, error) { return nil, nil })
		require.NoError(t, err)
	}
	r.killAll()
	_, err = r.client.Get(ctx, "user:1")
	require.ErrorIs(t, err, highread.ErrUnavailable)

	for domain, want := range map[string][3]float64{"user": {1, 2, 1}, "page": {2, 2, 0}, "": {0, 0, 1}} {
		for i, result := range []string{"hit", "miss", "error"} {
			assert.Equal(t, want[i], r.sum("highread.lookups", "highread.domain="+domain, "highread.result="+result), "%q %s", domain, result)
		}
	}
}

func TestCountsStayRightWhenADomainFunctionReturnsTooManyLabels(t *testing.T) {
	r := newRig(t, highreadotel.Options{Domain: func(key string) string { return key }}, highread.Hooks{})
	keys := make([]string, 5000)
	for i := range keys {
		keys[i] = fmt.Sprint(i)
	}
	_, err := r.client.GetMulti(t.Context(), keys)
	require.NoError(t, err)
	assert.EqualValues(t, len(keys), r.sum("highread.lookups"))
}

func TestTheSpanLiesBetweenTheCallersAndTheLoadersWithTheUsersHookInside(t *testing.T) {
	type mark struct{}
	var hooked trace.SpanContext
	var results []highread.Result
	r := newRig(t, highreadotel.Options{}, highread.Hooks{
		OnCall: func(ctx context.Context, _ highread.Call) (context.Context, func(highread.Result)) {
			hooked = trace.SpanContextFromContext(ctx)
			return context.WithValue(ctx, mark{}, true), func(result highread.Result) { results = append(results, result) }
		},
	})
	ctx, request := r.traces.Tracer("test").Start(t.Context(), "request")
	var loading context.Context
	_, err := r.client.Fetch(ctx, "key", 0, func(ctx context.Context) ([]byte, error) {
		loading = ctx
		return nil, nil
	})
	require.NoError(t, err)

	span := r.lastSpan()
	assert.Equal(t, request.SpanContext(), span.Parent())
	assert.Equal(t, span.SpanContext(), hooked)
	assert.Equal(t, span.SpanContext(), trace.SpanContextFromContext(loading))
	assert.Equal(t, true, loading.Value(mark{}))
	assert.Equal(t, []highread.Result{{Hits: []bool{false}}}, results)
}

func TestAUsersHookMayReturnNothing(t *testing.T) {
	r := newRig(t, highreadotel.Options{}, highread.Hooks{
		OnCall: func(context.Context, highread.Call) (context.Context, func(highread.Result)) { return nil, nil },
	})
	require.NoError(t, r.client.Set(t.Context(), "key", nil, 0))
	assert.Equal(t, "Set ns:", r.lastSpan().Name())
}
