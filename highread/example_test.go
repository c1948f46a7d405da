package highread_test

import (
	"context"
	"errors"
	"fmt"
	"log"
	"time"

	"github.com/highread-go/memcache/highread"
	"github.com/highread-go/memcache/highread/highreadtest"
)

// startExampleCache returns a client of four in-process servers, and a function that stops them.
func startExampleCache() (client *highread.Client, stop func()) {
	fleet, err := highreadtest.Start()
	if err != nil {
		log.Fatal(err)
	}
	patient := func(c *highread.Config) { c.Timeout = 10 * time.Second }
	return fleet.NewClient(patient).Client, func() { fleet.Close() }
}

func ExampleNew() {
	client, err := highread.New(highread.Config{
		Alpha:     []string{"a1=10.0.1.1", "a2=10.0.1.2", "a3=10.0.1.3"},
		Beta:      []string{"b1=10.0.2.1", "b2=10.0.2.2:11211:2", "b3=10.0.2.3:11211:4"},
		Namespace: "app:",
	})
	if err != nil {
		log.Fatal(err)
	}
	defer client.Close()

	// Neither New nor Locate contacts a server.
	copies, _ := client.Locate("user:1")
	for _, server := range copies {
		fmt.Println(server)
	}
	// Output:
	// beta 3 (b3=10.0.2.3:11211)
	// alpha 3 (a3=10.0.1.3:11211)
	// beta 2 (b2=10.0.2.2:11211)
	// alpha 1 (a1=10.0.1.1:11211)
}

func ExampleClient_Get() {
	client, stop := startExampleCache()
	defer stop()

	switch value, err := client.Get(context.Background(), "user:1"); {
	case err == nil:
		fmt.Printf("hit: %s\n", value)
	case errors.Is(err, highread.ErrMiss):
		fmt.Println("not cached")
	default:
		fmt.Println("no copy could be asked:", err)
	}
	// Output: not cached
}

func ExampleClient_Set() {
	client, stop := startExampleCache()
	defer stop()
	ctx := context.Background()

	if err := client.Set(ctx, "user:1", []byte("Ada"), time.Hour); err != nil {
		fmt.Println(err)
	}
	value, err := client.Get(ctx, "user:1")
	fmt.Println(string(value), err)
	// Output: Ada <nil>
}

func ExampleClient_GetMulti() {
	client, stop := startExampleCache()
	defer stop()
	ctx := context.Background()
	if err := client.SetMulti(ctx, map[string][]byte{"user:1": []byte("Ada"), "user:3": []byte("Grace")}, time.Hour); err != nil {
		fmt.Println(err)
	}

	values, err := client.GetMulti(ctx, []string{"user:1", "user:2", "user:3"})
	if err != nil {
		fmt.Println("some keys could not be read:", err) // values has the rest
	}
	fmt.Printf("%s\n", values)
	// Output: map[user:1:Ada user:3:Grace]
}

func ExampleClient_Add() {
	client, stop := startExampleCache()
	defer stop()

	for _, worker := range []string{"first", "second"} {
		err := client.Add(context.Background(), "seen:42", []byte(worker), time.Minute)
		fmt.Println(worker, "lost:", errors.Is(err, highread.ErrNotStored))
	}
	// Output:
	// first lost: false
	// second lost: true
}

func ExampleClient_Increment() {
	client, stop := startExampleCache()
	defer stop()

	for range 2 {
		// The first call creates the counter at 1, for a minute.
		fmt.Println(client.Increment(context.Background(), "visits", 1, highread.Initial(1, time.Minute)))
	}
	// Output:
	// 1 <nil>
	// 2 <nil>
}

func ExampleClient_Update() {
	client, stop := startExampleCache()
	defer stop()
	ctx := context.Background()

	for _, item := range []string{"tea", "milk"} {
		// The function runs again if another writer comes between.
		err := client.Update(ctx, "cart", time.Hour, func(old []byte, found bool) ([]byte, error) {
			if found {
				old = append(old, ',')
			}
			return append(old, item...), nil
		})
		if err != nil {
			fmt.Println(err)
		}
	}
	cart, err := client.Get(ctx, "cart")
	fmt.Println(string(cart), err)
	// Output: tea,milk <nil>
}

func ExampleClient_CompareAndSwap() {
	client, stop := startExampleCache()
	defer stop()
	ctx := context.Background()
	if err := client.Set(ctx, "state", []byte("draft"), 0); err != nil {
		fmt.Println(err)
	}

	item, err := client.GetItem(ctx, "state", highread.WithToken())
	if err != nil {
		fmt.Println(err)
	}
	fmt.Println(client.CompareAndSwap(ctx, "state", []byte("published"), 0, item.Token))
	fmt.Println(client.CompareAndSwap(ctx, "state", []byte("withdrawn"), 0, item.Token))
	// Output:
	// <nil>
	// the key changed since it was read
}

func ExampleClient_Delete() {
	client, stop := startExampleCache()
	defer stop()
	ctx := context.Background()
	if err := client.Set(ctx, "user:1", []byte("Ada"), 0); err != nil {
		fmt.Println(err)
	}

	fmt.Println(client.Delete(ctx, "user:1"))
	fmt.Println(client.Delete(ctx, "user:1"))
	// Output:
	// true <nil>
	// false <nil>
}

func ExampleClient_Health() {
	fleet, err := highreadtest.Start()
	if err != nil {
		log.Fatal(err)
	}
	defer fleet.Close()
	client := fleet.NewClient(func(c *highread.Config) { c.Timeout = 10 * time.Second })

	fleet.Beta()[0].Kill()
	fmt.Println("Set:", client.Set(context.Background(), "user:1", []byte("Ada"), 0))
	for _, h := range client.Health() {
		fmt.Println(h.Server.Cluster, h.Server.Number, "up:", h.Up, "hints:", h.PendingHints)
	}
	// Output:
	// Set: <nil>
	// alpha 1 up: true hints: 0
	// alpha 2 up: true hints: 0
	// beta 1 up: false hints: 1
	// beta 2 up: true hints: 0
}
