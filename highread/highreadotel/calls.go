package highreadotel

import (
	"context"
	"errors"
	"time"

	"go.opentelemetry.io/otel/codes"
	"go.opentelemetry.io/otel/metric"
	"go.opentelemetry.io/otel/trace"

	"github.com/highread-go/memcache/highread"
	"github.com/highread-go/memcache/internal/errs"
)

const (
	maxRecordedKeys = 16
	maxRecordedKey  = 250
)

type callHook = func(context.Context, highread.Call) (context.Context, func(highread.Result))

// calls reports each command as a span, a duration and its lookups.
type calls struct {
	options  Options
	tracer   trace.Tracer
	duration metric.Float64Histogram
	lookups  metric.Int64Counter
	series   seriesCache
}

func newCalls(id *identity, meter metric.Meter, tracer trace.Tracer, options Options) (*calls, error) {
	duration, durationErr := meter.Float64Histogram("db.client.operation.duration",
		metric.WithUnit("s"), metric.WithDescription("Duration of database client operations."),
		metric.WithExplicitBucketBoundaries(0.001, 0.005, 0.01, 0.05, 0.1, 0.5, 1, 5, 10))
	lookups, lookupsErr := meter.Int64Counter("highread.lookups",
		metric.WithUnit("{key}"), metric.WithDescription("Keys that were read, by result."))
	c := &calls{options: options, tracer: tracer, duration: duration, lookups: lookups, series: seriesCache{id: id}}
	return c, errors.Join(durationErr, lookupsErr)
}

// around returns an OnCall hook that runs inner, if any, within the span.
func (c *calls) around(inner callHook) callHook {
	return func(ctx context.Context, call highread.Call) (context.Context, func(highread.Result)) {
		began := time.Now()
		traced, span := c.startSpan(ctx, call)
		ctx = traced
		var innerEnd func(highread.Result)
		if inner != nil {
			if ctx, innerEnd = inner(traced, call); ctx == nil {
				ctx = traced
			}
		}
		return ctx, func(result highread.Result) {
			elapsed := time.Since(began)
			if innerEnd != nil {
				innerEnd(result)
			}
			failure := errorType(result.Err)
			c.duration.Record(traced, elapsed.Seconds(), c.series.get(series{client: call.Client, op: call.Op, failure: failure}).record...)
			c.countLookups(traced, call, result, failure != "")
			endSpan(span, result, failure)
		}
	}
}

func (c *calls) startSpan(ctx context.Context, call highread.Call) (context.Context, trace.Span) {
	known := c.series.get(series{client: call.Client, op: call.Op})
	ctx, span := c.tracer.Start(ctx, known.spanName, known.start...)
	if !span.IsRecording() {
		return ctx, span
	}
	// This is not db.operation.batch.size: by the conventions, one command with
	// many keys is not a batch.
	span.SetAttributes(keyCountKey.Int(len(call.Keys)))
	if c.options.RecordKeys {
		keys := make([]string, min(len(call.Keys), maxRecordedKeys))
		for i := range keys {
			keys[i] = validText(call.Keys[i][:min(len(call.Keys[i]), maxRecordedKey)])
		}
		span.SetAttributes(keysKey.StringSlice(keys))
	}
	return ctx, span
}

func endSpan(span trace.Span, result highread.Result, failure string) {
	defer span.End()
	if !span.IsRecording() {
		return
	}
	if result.Hits != nil {
		hits := 0
		for _, hit := range result.Hits {
			if hit {
				hits++
			}
		}
		span.SetAttributes(hitCountKey.Int(hits))
	}
	if failure != "" {
		span.SetAttributes(errorTypeKey.String(failure))
		span.SetStatus(codes.Error, failure)
	}
}

// countLookups keeps failed keys apart from misses, so that an outage does not
// pass for a cold cache.
func (c *calls) countLookups(ctx context.Context, call highread.Call, result highread.Result, failed bool) {
	if len(result.Hits) == 0 || !enabled(ctx, c.lookups) {
		return
	}
	byKey, partial := errs.As[highread.KeyErrors](result.Err)
	counts := map[series]int64{}
	for i, hit := range result.Hits {
		s := series{client: call.Client, op: call.Op, result: "miss"}
		if hit {
			s.result = "hit"
		} else if failed && (!partial || byKey[call.Keys[i]] != nil) {
			s.result = "error"
		}
		if c.options.Domain != nil {
			s.domain = c.options.Domain(call.Keys[i])
		}
		counts[s]++
	}
	for s, n := range counts {
		c.lookups.Add(ctx, n, c.series.get(s).add...)
	}
}

// enabled reports whether anything may be reading a counter. Only later releases of OpenTelemetry can say no.
func enabled(ctx context.Context, counter metric.Int64Counter) bool {
	asked, knows := counter.(interface{ Enabled(context.Context) bool })
	return !knows || asked.Enabled(ctx)
}
