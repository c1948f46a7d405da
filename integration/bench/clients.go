package main

import (
	"context"
	"errors"
	"net"
	"time"

	bradfitz "github.com/bradfitz/gomemcache/memcache"
	grafana "github.com/grafana/gomemcache/memcache"

	"github.com/highread-go/memcache/highread"
	"github.com/highread-go/memcache/internal/testbed/faultnet"
)

// cache is what the workloads need of a client. Reads return the number of hits.
type cache struct {
	get      func(ctx context.Context, key string) (int, error)
	getMulti func(ctx context.Context, keys []string) (int, error)
	set      func(ctx context.Context, key string, value []byte) error
	close    func()
	commands commands // of highread and gomemcache only
}

// peerTimeout is long, so that a crowded machine slows a peer but does not fail it.
const peerTimeout = 10 * time.Second

func hit(err, miss error) (int, error) {
	if err == nil {
		return 1, nil
	} else if errors.Is(err, miss) {
		return 0, nil
	}
	return 0, err
}

// fourSets is a peer's equivalent of one replicated write.
func fourSets(set func(key string, value []byte) error) func(context.Context, string, []byte) error {
	return func(_ context.Context, key string, value []byte) error {
		for _, suffix := range [...]string{"", "b", "c", "d"} {
			if err := set(key+suffix, value); err != nil {
				return err
			}
		}
		return nil
	}
}

// openHighread uses the default settings. A nil dial is the default too.
func openHighread(config highread.Config, dial faultnet.DialFunc) (cache, error) {
	config.Dial = dial
	c, err := highread.New(config)
	return cache{
		get: func(ctx context.Context, key string) (int, error) {
			_, err := c.Get(ctx, key)
			return hit(err, highread.ErrMiss)
		},
		getMulti: func(ctx context.Context, keys []string) (int, error) {
			values, err := c.GetMulti(ctx, keys)
			return len(values), err
		},
		set:      func(ctx context.Context, key string, value []byte) error { return c.Set(ctx, key, value, 0) },
		close:    func() { _ = c.Close() },
		commands: highreadCommands(c),
	}, err
}

func newBradfitz(servers []string, idle int, dial faultnet.DialFunc) *bradfitz.Client {
	c := bradfitz.New(servers...)
	c.MaxIdleConns, c.Timeout, c.DialContext = idle, peerTimeout, dial
	return c
}

func openBradfitz(servers []string, idle int, dial faultnet.DialFunc) cache {
	c := newBradfitz(servers, idle, dial)
	return cache{
		get: func(_ context.Context, key string) (int, error) {
			_, err := c.Get(key)
			return hit(err, bradfitz.ErrCacheMiss)
		},
		getMulti: func(_ context.Context, keys []string) (int, error) {
			items, err := c.GetMulti(keys)
			return len(items), err
		},
		set:      fourSets(func(key string, value []byte) error { return c.Set(&bradfitz.Item{Key: key, Value: value}) }),
		close:    func() { _ = c.Close() },
		commands: bradfitzCommands(c),
	}
}

func openGrafana(servers []string, idle int, dial faultnet.DialFunc) cache {
	c := grafana.New(servers...)
	c.MaxIdleConns, c.Timeout, c.ConnectTimeout, c.MinIdleConnsHeadroomPercentage = idle, peerTimeout, peerTimeout, -1
	if dial != nil {
		c.DialTimeout = func(network, addr string, _ time.Duration) (net.Conn, error) {
			return dial(context.Background(), network, addr)
		}
	}
	return cache{
		get: func(_ context.Context, key string) (int, error) {
			_, err := c.Get(key)
			return hit(err, grafana.ErrCacheMiss)
		},
		getMulti: func(ctx context.Context, keys []string) (int, error) {
			items, err := c.GetMulti(ctx, keys)
			return len(items), err
		},
		set:   fourSets(func(key string, value []byte) error { return c.Set(&grafana.Item{Key: key, Value: value}) }),
		close: c.Close,
	}
}
