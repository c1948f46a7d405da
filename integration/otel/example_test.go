package otel_test

import (
	"context"
	"fmt"
	"time"

	sdktrace "go.opentelemetry.io/otel/sdk/trace"
	"go.opentelemetry.io/otel/sdk/trace/tracetest"

	"github.com/highread-go/memcache/highread/highreadotel"
	"github.com/highread-go/memcache/highread/highreadtest"
)

func Example() {
	fleet, err := highreadtest.Start()
	if err != nil {
		fmt.Println(err)
		return
	}
	defer fleet.Close()
	config := fleet.Config()
	config.Namespace, config.Timeout = "shop:", 10*time.Second

	// A service that has set the global providers needs no options.
	spans := tracetest.NewSpanRecorder()
	client, err := highreadotel.New(config, highreadotel.Options{
		TracerProvider: sdktrace.NewTracerProvider(sdktrace.WithSpanProcessor(spans)),
	})
	if err != nil {
		fmt.Println(err)
		return
	}
	defer client.Close()

	_, _ = client.Get(context.Background(), "user:1") // a miss is no error
	_ = client.Set(context.Background(), "", nil, 0)  // an empty key is

	for _, span := range spans.Ended() {
		fmt.Printf("%s (%s) status %s %q\n", span.Name(), span.SpanKind(), span.Status().Code, span.Status().Description)
	}
	// Output:
	// Get shop: (client) status Unset ""
	// Set shop: (client) status Error "invalid_key"
}
