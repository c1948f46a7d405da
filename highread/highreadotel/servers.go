package highreadotel

import (
	"context"
	"errors"
	"time"

	"go.opentelemetry.io/otel/metric"

	"github.com/highread-go/memcache/highread"
)

type health = highread.ServerHealth

// serverMetrics has a row for each number in a server's health.
var serverMetrics = []struct {
	name, unit, description string
	counter                 bool
	read                    func(*health) float64
}{
	{"up", "", "1 if the server is in use, 0 if it is down.", false,
		func(h *health) float64 { return oneIf(h.Up) }},
	{"down_for", "s", "How long the server has been down, or 0.", false,
		func(h *health) float64 { return oneIf(!h.DownSince.IsZero()) * time.Since(h.DownSince).Seconds() }},
	{"backoff", "s", "The current pause between probes of a down server.", false,
		func(h *health) float64 { return h.Backoff.Seconds() }},
	{"connections", "{connection}", "Open connections.", false,
		func(h *health) float64 { return float64(h.Connections) }},
	{"latency", "s", "How long the server has lately taken to answer.", false,
		func(h *health) float64 { return h.Latency.Seconds() }},
	{"pending_hints", "{key}", "Keys that the server is known to be wrong about.", false,
		func(h *health) float64 { return float64(h.PendingHints) }},
	{"needs_cleaning", "", "1 while the server may be wrong about whole ranges of keys.", false,
		func(h *health) float64 { return oneIf(h.NeedsCleaning) }},
	{"cleaning_blocked", "", "1 while the server cannot be cleaned without an operator.", false,
		func(h *health) float64 { return oneIf(h.CleaningErr != nil) }},
	{"refilling", "", "1 while the server may lack keys that their other copies have.", false,
		func(h *health) float64 { return oneIf(h.Refilling) }},
	{"refilled", "", "The share of the server's refilling that is done, or 0 if there is none.", false,
		func(h *health) float64 { return h.Refilled }},
	{"refill_blocked", "", "1 while the server cannot be refilled without an operator.", false,
		func(h *health) float64 { return oneIf(h.RefillErr != nil) }},
	{"errors", "{error}", "Connections that failed, dials included.", true,
		func(h *health) float64 { return float64(h.Errors) }},
	{"hedges", "{read}", "Reads that the server was slow to answer, and that were also sent elsewhere.", true,
		func(h *health) float64 { return float64(h.Hedges) }},
	{"repairs", "{copy}", "Copies that were refilled or corrected on the server.", true,
		func(h *health) float64 { return float64(h.Repairs) }},
	{"compared", "{copy}", "Sampled reads for which the server's copy was compared with the others.", true,
		func(h *health) float64 { return float64(h.Compared) }},
	{"differed", "{copy}", "Those comparisons in which the server's copy differed.", true,
		func(h *health) float64 { return float64(h.Differed) }},
}

func oneIf(condition bool) float64 {
	if condition {
		return 1
	}
	return 0
}

// observeServers reports one snapshot of the client's health at each collection.
func observeServers(id *identity, meter metric.Meter, events *events) (metric.Registration, error) {
	// What can change has a series of its own, so that the others are not broken by it.
	info, failures := meter.Int64ObservableGauge("highread.server.info",
		metric.WithDescription("Always 1. Carries the server's address, its mode and its cluster's type."))
	all := []metric.Observable{info}
	instruments := make([]metric.Float64Observable, len(serverMetrics))
	for i, m := range serverMetrics {
		name, unit, description := "highread.server."+m.name, metric.WithUnit(m.unit), metric.WithDescription(m.description)
		var err error
		if m.counter {
			instruments[i], err = meter.Float64ObservableCounter(name, unit, description)
		} else {
			instruments[i], err = meter.Float64ObservableGauge(name, unit, description)
		}
		all, failures = append(all, instruments[i]), errors.Join(failures, err)
	}
	if failures != nil {
		return nil, failures
	}
	return meter.RegisterCallback(func(_ context.Context, observer metric.Observer) error {
		for _, h := range id.client.Health() {
			events.start(h.Server)
			attributes := metric.WithAttributes(id.server(h.Server)...)
			for i, m := range serverMetrics {
				observer.ObserveFloat64(instruments[i], m.read(&h), attributes)
			}
			observer.ObserveInt64(info, 1, metric.WithAttributes(id.server(h.Server,
				serverAddressKey.String(validText(h.Server.Addr)),
				serverModeKey.String(string(h.Mode)),
				clusterTypeKey.String(string(h.Type)))...))
		}
		return nil
	}, all...)
}
