package highread_test

import (
	"context"
	"fmt"
	"strings"
	"time"

	"github.com/highread-go/memcache/highread"
	"github.com/highread-go/memcache/highread/highreadtest"
)

// startPatternExample returns a client of four in-process servers. A service
// would call highread.New with its own addresses.
func startPatternExample() (client *highread.Client, stop func()) {
	fleet, err := highreadtest.Start(highreadtest.Configure(func(c *highread.Config) { c.Timeout = 10 * time.Second }))
	if err != nil {
		panic(err)
	}
	return fleet.NewClient().Client, func() { _ = fleet.Close() }
}

func ExampleClient_Fetch() {
	client, stop := startPatternExample()
	defer stop()

	render := func(context.Context) ([]byte, error) {
		fmt.Println("rendering")
		return []byte("<h1>Home</h1>"), nil
	}
	for range 2 {
		page, err := client.Fetch(context.Background(), "page:home", time.Hour, render, highread.RefreshEarly(time.Minute), highread.Jitter(0.1))
		fmt.Println(string(page), err)
	}
	// Output:
	// rendering
	// <h1>Home</h1> <nil>
	// <h1>Home</h1> <nil>
}

func ExampleClient_FetchMulti() {
	client, stop := startPatternExample()
	defer stop()

	load := func(_ context.Context, missing []string) (map[string][]byte, error) {
		fmt.Println("loading", missing)
		values := map[string][]byte{}
		for _, key := range missing {
			values[key] = []byte(strings.ToUpper(key))
		}
		return values, nil
	}
	for _, keys := range [][]string{{"a", "b"}, {"b", "c"}} {
		values, err := client.FetchMulti(context.Background(), keys, time.Hour, load)
		fmt.Printf("%s %v\n", values, err)
	}
	// Output:
	// loading [a b]
	// map[a:A b:B] <nil>
	// loading [c]
	// map[b:B c:C] <nil>
}

func ExampleView() {
	client, stop := startPatternExample()
	defer stop()
	ctx := context.Background()

	type User struct {
		Name   string
		Logins int
	}
	users := highread.NewView(client, highread.JSON[User]())
	fmt.Println(users.Fetch(ctx, "user:1", time.Hour, func(context.Context) (User, error) {
		return User{Name: "Ada"}, nil
	}))
	fmt.Println(users.Update(ctx, "user:1", time.Hour, func(u User, _ bool) (User, error) {
		u.Logins++
		return u, nil
	}))
	fmt.Println(users.Get(ctx, "user:1"))
	// Output:
	// {Ada 0} <nil>
	// <nil>
	// {Ada 1} <nil>
}
