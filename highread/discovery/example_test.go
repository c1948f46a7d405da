package discovery_test

import (
	"context"
	"fmt"

	"github.com/highread-go/memcache/highread"
	"github.com/highread-go/memcache/highread/discovery"
)

// inventory is a Source of one's own. A service would more often use
// discovery.DNS, discovery.SRV or discovery.ConfigEndpoint.
type inventory struct{ asked int }

func (i *inventory) Servers(context.Context) ([]string, error) {
	if i.asked++; i.asked == 1 {
		return []string{"cache-1.test"}, nil
	}
	return []string{"cache-2.test", "cache-1.test"}, nil
}

func Example() {
	ctx, cancel := context.WithCancel(context.Background())
	defer cancel()
	source := &inventory{}

	// Get the first list before serving.
	alpha, err := source.Servers(ctx)
	if err != nil {
		fmt.Println(err)
		return
	}
	client, err := highread.New(highread.Config{Alpha: alpha})
	if err != nil {
		fmt.Println(err)
		return
	}
	defer client.Close()

	// A service runs this on a goroutine of its own, until it shuts down.
	err = discovery.Watch(ctx, client, highread.Alpha, source, discovery.Options{
		OnChange: func(servers []string) {
			fmt.Println("alpha is now", servers)
			cancel()
		},
	})
	fmt.Println(err)
	// Output:
	// alpha is now [cache-1.test:11211 cache-2.test:11211]
	// context canceled
}
