package hotcache_test

import (
	"context"
	"fmt"
	"time"

	"github.com/highread-go/memcache/highread"
	"github.com/highread-go/memcache/highread/highreadtest"
	"github.com/highread-go/memcache/highread/hotcache"
)

func Example() {
	fleet, err := highreadtest.Start(highreadtest.Configure(func(c *highread.Config) { c.Timeout = 10 * time.Second }))
	if err != nil {
		panic(err)
	}
	defer fleet.Close()

	config := fleet.Config()
	if config.Local, err = hotcache.New(hotcache.Config{MaxBytes: 8 << 20, MaxAge: time.Minute}); err != nil {
		panic(err)
	}
	client, err := highread.New(config)
	if err != nil {
		panic(err)
	}
	defer client.Close()

	ctx := context.Background()
	setAndGet := func(writer *highread.Client, value string) {
		if err := writer.Set(ctx, "banner", []byte(value), 0); err != nil {
			panic(err)
		}
		got, err := client.Get(ctx, "banner")
		fmt.Println(string(got), err)
	}
	setAndGet(client, "first")
	setAndGet(fleet.NewClient().Client, "second") // another process's write is unseen for up to MaxAge
	setAndGet(client, "third")                    // its own is seen at once
	// Output:
	// first <nil>
	// first <nil>
	// third <nil>
}
