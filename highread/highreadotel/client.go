package highreadotel

import (
	"errors"
	"fmt"
	"sync"

	"go.opentelemetry.io/otel"
	"go.opentelemetry.io/otel/metric"
	"go.opentelemetry.io/otel/trace"

	"github.com/highread-go/memcache/highread"
)

const scope = "github.com/highread-go/memcache/highread/highreadotel"

// Options say where telemetry goes and what it reveals. The zero value works.
type Options struct {
	// MeterProvider and TracerProvider default to OpenTelemetry's global ones.
	MeterProvider  metric.MeterProvider
	TracerProvider trace.TracerProvider

	// Domain, if set, returns a label such as "user" for a key, which is given
	// without the namespace. Lookups are then counted by label. Each label is a
	// time series, so return one of a fixed few, and never text cut from a key
	// that users can choose. It runs for every key that is read, and must be safe
	// for concurrent use.
	Domain func(key string) string
	// RecordKeys puts a call's first 16 keys on its span, each cut to 250 bytes.
	// Keys often hold personal data. They are never put on metrics.
	RecordKeys bool
}

// Client is a highread.Client that reports its work. Hand the embedded client
// to code that wants one, such as highread.NewView; its calls are reported too.
type Client struct {
	*highread.Client
	unregister func() error
}

// New returns a client as highread.New does. The hooks in config still run, and
// its OnCall runs inside the call's span.
//
// Clients that share a meter provider must differ in Name or Namespace, or
// their servers' metrics will be mixed up.
func New(config highread.Config, options Options) (*Client, error) {
	if options.MeterProvider == nil {
		options.MeterProvider = otel.GetMeterProvider()
	}
	if options.TracerProvider == nil {
		options.TracerProvider = otel.GetTracerProvider()
	}
	meter := options.MeterProvider.Meter(scope, metric.WithSchemaURL(schemaURL))
	tracer := options.TracerProvider.Tracer(scope, trace.WithSchemaURL(schemaURL))

	id := &identity{namespace: validText(config.Namespace)}
	calls, callsErr := newCalls(id, meter, tracer, options)
	events, eventsErr := newEvents(id, meter)
	if err := errors.Join(callsErr, eventsErr); err != nil {
		return nil, fmt.Errorf("highreadotel: %w", err)
	}
	config.Hooks = events.before(config.Hooks)
	config.Hooks.OnCall = calls.around(config.Hooks.OnCall)

	client, err := highread.New(config)
	if err != nil {
		return nil, err
	}
	id.client = client // no hook runs before the client is used
	servers, err := observeServers(id, meter, events)
	if err != nil {
		return nil, errors.Join(fmt.Errorf("highreadotel: %w", err), client.Close())
	}
	lists, err := observeLists(id, meter)
	if err != nil {
		return nil, errors.Join(fmt.Errorf("highreadotel: %w", err), servers.Unregister(), client.Close())
	}
	unregister := func() error { return errors.Join(servers.Unregister(), lists.Unregister()) }
	return &Client{Client: client, unregister: sync.OnceValue(unregister)}, nil
}

// Close closes the client and stops reporting its servers. Closing only the
// embedded client leaves their last state on show. The providers stay open.
func (c *Client) Close() error {
	return errors.Join(c.Client.Close(), c.unregister())
}
