package zstdcodec_test

import (
	"context"
	"fmt"
	"strings"
	"time"

	"github.com/highread-go/memcache/highread"
	"github.com/highread-go/memcache/highread/highreadtest"
	"github.com/highread-go/memcache/highread/zstdcodec"
)

func Example() {
	fleet, err := highreadtest.Start(highreadtest.Configure(func(c *highread.Config) { c.Timeout = 10 * time.Second }))
	if err != nil {
		panic(err)
	}
	defer fleet.Close()
	ctx, client := context.Background(), fleet.NewClient().Client

	type Page struct{ Body string }
	codec, err := zstdcodec.New(highread.JSON[Page](), zstdcodec.Config{})
	if err != nil {
		panic(err)
	}
	pages := highread.NewView(client, codec)
	if err := pages.Set(ctx, "home", Page{strings.Repeat("Welcome! ", 1000)}, time.Hour); err != nil {
		panic(err)
	}

	page, err := pages.Get(ctx, "home")
	fmt.Println(len(page.Body), err)
	stored, err := client.GetItem(ctx, "home")
	fmt.Printf("%#x %v %v\n", stored.Flags, stored.Size < 100, err)
	// Output:
	// 9000 <nil>
	// 0x200 true <nil>
}
