package highreadotel_test

import (
	"context"
	"fmt"
	"time"

	"github.com/highread-go/memcache/highread/highreadotel"
	"github.com/highread-go/memcache/highread/highreadtest"
)

func ExampleNew() {
	fleet, err := highreadtest.Start()
	if err != nil {
		fmt.Println(err)
		return
	}
	defer fleet.Close()
	config := fleet.Config()
	config.Namespace, config.Timeout = "shop:", 10*time.Second

	// With no options, spans and metrics go to OpenTelemetry's global providers.
	client, err := highreadotel.New(config, highreadotel.Options{})
	if err != nil {
		fmt.Println(err)
		return
	}
	defer client.Close()

	// This makes a span named "Set shop:", and counts in db.client.operation.duration.
	fmt.Println(client.Set(context.Background(), "user:1", []byte("Ada"), time.Hour))
	// Output: <nil>
}
