package highread_test

import (
	"context"
	"fmt"
	"time"

	"github.com/highread-go/memcache/highread"
	"github.com/highread-go/memcache/highread/highreadtest"
)

// fleetWithGreeting starts servers that hold one key, and panics where a program would handle the error.
func fleetWithGreeting() (*highreadtest.Fleet, *highreadtest.Client) {
	fleet, err := highreadtest.Start(highreadtest.Configure(func(c *highread.Config) {
		c.Namespace, c.Timeout = "app:", 10*time.Second
	}))
	if err != nil {
		panic(err)
	}
	client := fleet.NewClient()
	if err := client.Set(context.Background(), "greeting", []byte("hello"), time.Hour); err != nil {
		panic(err)
	}
	return fleet, client
}

// Beta lacks a key, and is filled from alpha. After a change of servers,
// warm once every client has the new list.
func ExampleClient_Warm() {
	fleet, client := fleetWithGreeting()
	defer fleet.Close()
	for _, server := range fleet.Beta() {
		server.Command("delete app:greeting")
	}

	report, err := client.Warm(context.Background(), highread.Alpha, highread.Rate(5000))
	if err != nil {
		panic(err)
	}
	fmt.Printf("copied %d of %d\n", report.Repaired, report.Keys)
	// Output: copied 1 of 1
}

func ExampleClient_Check() {
	fleet, client := fleetWithGreeting()
	defer fleet.Close()
	fleet.Beta()[1].Command("delete app:greeting")

	_, err := client.Check(context.Background(), highread.Repair(), highread.OnKey(func(f highread.Finding) {
		for _, server := range f.Missing {
			fmt.Println(f.Key, "was missing on", server.Cluster, server.Number, "- repaired:", f.Repaired)
		}
	}))
	if err != nil {
		panic(err)
	}
	// Output: greeting was missing on beta 2 - repaired: true
}

func ExampleClient_Inspect() {
	fleet, client := fleetWithGreeting()
	defer fleet.Close()

	copies, agree, err := client.Inspect(context.Background(), "greeting")
	if err != nil {
		panic(err)
	}
	fmt.Printf("%d copies, the leader has %q, agree: %v\n", len(copies), copies[0].Item.Value, agree)
	// Output: 4 copies, the leader has "hello", agree: true
}

// A server is taken out for maintenance. It is not believed about the writes
// that it misses.
func ExampleClient_SetServerMode() {
	fleet, client := fleetWithGreeting()
	defer fleet.Close()
	ctx, server := context.Background(), fleet.Alpha()[0].Addr()

	if err := client.SetServerMode(server, highread.ServerDown); err != nil {
		panic(err)
	}
	if err := client.Set(ctx, "greeting", []byte("goodbye"), 0); err != nil {
		panic(err)
	}
	fmt.Println("hints:", client.Health()[0].PendingHints)
	if err := client.SetServerMode(server, highread.ServerActive); err != nil {
		panic(err)
	}
	value, err := client.Get(ctx, "greeting")
	fmt.Println(string(value), err)
	// Output:
	// hints: 1
	// goodbye <nil>
}

// Only the client's namespace is flushed.
func ExampleStagger() {
	fleet, client := fleetWithGreeting()
	defer fleet.Close()
	ctx, server := context.Background(), fleet.Alpha()[0]
	server.Command("set other:key 0 0 1\r\nx")

	if err := client.Flush(ctx, highread.Stagger(10*time.Millisecond)); err != nil {
		panic(err)
	}
	_, ours := server.Peek("app:greeting")
	_, theirs := server.Peek("other:key")
	fmt.Println("ours:", ours, "theirs:", theirs)
	// Output: ours: false theirs: true
}
