package highreadotel

import (
	"context"
	"errors"

	"go.opentelemetry.io/otel/metric"
)

// observeLists reports the lists of servers that are in use at each collection.
func observeLists(id *identity, meter metric.Meter) (metric.Registration, error) {
	info, infoErr := meter.Int64ObservableGauge("highread.list.info",
		metric.WithDescription("1 for each list of servers in use. Carries how it differs from this client's."))
	others, othersErr := meter.Int64ObservableGauge("highread.other_lists", metric.WithUnit("{list}"),
		metric.WithDescription("Lists of servers in use that differ from this client's."))
	if err := errors.Join(infoErr, othersErr); err != nil {
		return nil, err
	}
	return meter.RegisterCallback(func(_ context.Context, observer metric.Observer) error {
		var differing int64
		for _, list := range id.client.Lists() {
			if !list.InUse {
				continue
			}
			if !list.Own {
				differing++
			}
			observer.ObserveInt64(info, 1, metric.WithAttributes(id.attributes(
				listKey.String(list.ID), listOwnKey.Bool(list.Own), listToolKey.Bool(list.Tool),
				listDifferenceKey.String(validText(list.Difference)))...))
		}
		observer.ObserveInt64(others, differing, metric.WithAttributes(id.attributes()...))
		return nil
	}, info, others)
}
