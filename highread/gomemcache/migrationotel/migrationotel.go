// Package migrationotel reports a [gomemcache.Migration] as OpenTelemetry metrics.
// It is apart from highreadotel and from gomemcache, so that neither imports what
// the other needs. The repository's docs/migrating.md lists the metrics.
package migrationotel

import (
	"context"
	"errors"
	"fmt"

	"go.opentelemetry.io/otel"
	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/metric"

	"github.com/highread-go/memcache/highread/gomemcache"
)

const scope = "github.com/highread-go/memcache/highread/gomemcache/migrationotel"

var stages = []gomemcache.Stage{gomemcache.OldOnly, gomemcache.WriteBoth, gomemcache.ReadNew, gomemcache.NewOnly}

// Observe reports the migration's stage and counts at each collection, until the
// result is unregistered. A nil provider means the global one. Every series gets
// the attributes, in which migrations that share a provider must differ.
func Observe(m *gomemcache.Migration, provider metric.MeterProvider, attributes ...attribute.KeyValue) (metric.Registration, error) {
	if m == nil {
		return nil, errors.New("migrationotel: the migration is nil")
	} else if provider == nil {
		provider = otel.GetMeterProvider()
	}
	meter := provider.Meter(scope)
	stage, stageErr := meter.Int64ObservableGauge("highread.migration.stage",
		metric.WithDescription("1 for the stage that the migration is in, and 0 for the others."))
	reads, readsErr := meter.Int64ObservableCounter("highread.migration.reads", metric.WithUnit("{key}"),
		metric.WithDescription("Keys read, by the side that had them."))
	guesses, guessesErr := meter.Int64ObservableCounter("highread.migration.guesses", metric.WithUnit("{key}"),
		metric.WithDescription("Keys copied to the new servers without their expiry."))
	if err := errors.Join(stageErr, readsErr, guessesErr); err != nil {
		return nil, fmt.Errorf("migrationotel: %w", err)
	}
	common := metric.WithAttributes(attributes...)
	return meter.RegisterCallback(func(_ context.Context, observer metric.Observer) error {
		present, counts := m.Stage(), m.Counts()
		for _, s := range stages {
			var n int64
			if s == present {
				n = 1
			}
			observer.ObserveInt64(stage, n, common, metric.WithAttributes(attribute.String("highread.stage", string(s))))
		}
		for side, n := range map[string]uint64{"new": counts.NewHits, "old": counts.OldHits, "none": counts.Misses} {
			observer.ObserveInt64(reads, int64(n), common, metric.WithAttributes(attribute.String("highread.side", side)))
		}
		observer.ObserveInt64(guesses, int64(counts.Guesses), common)
		return nil
	}, stage, reads, guesses)
}
