package highreadtest_test

import (
	"context"
	"errors"
	"fmt"

	"github.com/highread-go/memcache/highread"
	"github.com/highread-go/memcache/highread/highreadtest"
)

// A value survives the death of three of its four copies. In a test, New
// replaces Start, Close and NewClient.
func Example() {
	fleet, err := highreadtest.Start()
	if err != nil {
		panic(err)
	}
	defer fleet.Close()
	ctx, client := context.Background(), fleet.NewClient()

	if err := client.Set(ctx, "greeting", []byte("hello"), 0); err != nil {
		panic(err)
	}
	for _, server := range fleet.Copies("greeting")[:3] {
		server.Kill()
	}
	value, err := client.Get(ctx, "greeting")
	fmt.Println(string(value), err)
	// Output: hello <nil>
}

// One client loses its network, and another does not notice.
func ExampleClient_Cut() {
	fleet, err := highreadtest.Start()
	if err != nil {
		panic(err)
	}
	defer fleet.Close()
	ctx, isolated, healthy := context.Background(), fleet.NewClient(), fleet.NewClient()

	isolated.Cut()
	_, err = isolated.Get(ctx, "key")
	fmt.Println("unavailable:", errors.Is(err, highread.ErrUnavailable))
	_, err = healthy.Get(ctx, "key")
	fmt.Println("miss:", errors.Is(err, highread.ErrMiss))
	// Output:
	// unavailable: true
	// miss: true
}

// A frozen server comes back with its items, and a restarted one without.
func ExampleServer_Command() {
	fleet, err := highreadtest.Start()
	if err != nil {
		panic(err)
	}
	defer fleet.Close()
	server := fleet.Alpha()[0]
	fmt.Printf("%q\n", server.Command("set key 0 0 3\r\nold"))

	server.Freeze()
	server.Thaw()
	value, found := server.Peek("key")
	fmt.Printf("%q %v\n", value, found)

	server.Restart()
	value, found = server.Peek("key")
	fmt.Printf("%q %v\n", value, found)
	// Output:
	// "STORED\r\n"
	// "old" true
	// "" false
}
