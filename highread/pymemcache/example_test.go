package pymemcache_test

import (
	"context"
	"fmt"
	"time"

	"github.com/highread-go/memcache/highread"
	"github.com/highread-go/memcache/highread/highreadtest"
	"github.com/highread-go/memcache/highread/pymemcache"
)

func Example() {
	fleet, err := highreadtest.Start(highreadtest.Servers(1, 0), highreadtest.Configure(func(c *highread.Config) { c.Timeout = 10 * time.Second }))
	if err != nil {
		panic(err)
	}
	defer fleet.Close()
	// This is what Python sends for client.set("greeting", "héllo") with pickle_serde.
	fleet.Alpha()[0].Command("set greeting 16 0 6\r\nhéllo")

	texts := highread.NewView(fleet.NewClient().Client, pymemcache.String(pymemcache.Config{}))
	fmt.Println(texts.Get(context.Background(), "greeting"))
	// Output: héllo <nil>
}
