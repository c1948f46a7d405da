package main

import (
	"context"
	"errors"
	"strconv"
	"time"

	bradfitz "github.com/bradfitz/gomemcache/memcache"

	"github.com/highread-go/memcache/highread"
)

// commands is how one client does each verb. A wrong result is an error, so that
// a client cannot be fast by being wrong.
type commands [verbs]func(key string, value []byte) error

var errPresent = errors.New("a key that should be absent was found")

func wantMiss(err, miss error) error {
	if err == nil {
		return errPresent
	}
	return except(err, miss)
}

func except(err, expected error) error {
	if errors.Is(err, expected) {
		return nil
	}
	return err
}

func errorOf[T any](_ T, err error) error { return err }

func hundredKeys(prefix string) []string {
	keys := make([]string, 100)
	for i := range keys {
		keys[i] = prefix + ":" + strconv.Itoa(i)
	}
	return keys
}

func highreadCommands(c *highread.Client) commands {
	ctx := context.Background()
	return commands{
		get:       func(key string, _ []byte) error { return errorOf(c.Get(ctx, key)) },
		getAbsent: func(key string, _ []byte) error { return wantMiss(errorOf(c.Get(ctx, key)), highread.ErrMiss) },
		set:       func(key string, value []byte) error { return c.Set(ctx, key, value, 0) },
		replace:   func(key string, value []byte) error { return c.Replace(ctx, key, value, 0) },
		add:       func(key string, value []byte) error { return except(c.Add(ctx, key, value, 0), highread.ErrNotStored) },
		remove:    func(key string, _ []byte) error { return errorOf(c.Delete(ctx, key)) },
		increment: func(key string, _ []byte) error { return errorOf(c.Increment(ctx, key, 1)) },
		readAndSwap: func(key string, value []byte) error {
			it, err := c.GetItem(ctx, key, highread.WithToken())
			if err != nil {
				return err
			}
			return except(c.CompareAndSwap(ctx, key, value, 0, it.Token), highread.ErrConflict)
		},
		fetchNew: func(key string, value []byte) error {
			loaded := false
			_, err := c.Fetch(ctx, key, time.Minute, func(context.Context) ([]byte, error) {
				loaded = true
				return value, nil
			})
			if err == nil && !loaded {
				return errPresent
			}
			return err
		},
		fetchManyNew: func(prefix string, value []byte) error {
			keys, loaded := hundredKeys(prefix), map[string][]byte{}
			_, err := c.FetchMulti(ctx, keys, time.Minute, func(_ context.Context, missing []string) (map[string][]byte, error) {
				for _, key := range missing {
					loaded[key] = value
				}
				return loaded, nil
			})
			if err == nil && len(loaded) != len(keys) {
				return errPresent
			}
			return err
		},
	}
}

func bradfitzCommands(c *bradfitz.Client) commands {
	return commands{
		get:       func(key string, _ []byte) error { return errorOf(c.Get(key)) },
		getAbsent: func(key string, _ []byte) error { return wantMiss(errorOf(c.Get(key)), bradfitz.ErrCacheMiss) },
		set:       func(key string, value []byte) error { return c.Set(&bradfitz.Item{Key: key, Value: value}) },
		replace:   func(key string, value []byte) error { return c.Replace(&bradfitz.Item{Key: key, Value: value}) },
		add: func(key string, value []byte) error {
			return except(c.Add(&bradfitz.Item{Key: key, Value: value}), bradfitz.ErrNotStored)
		},
		remove:    func(key string, _ []byte) error { return except(c.Delete(key), bradfitz.ErrCacheMiss) },
		increment: func(key string, _ []byte) error { return errorOf(c.Increment(key, 1)) },
		readAndSwap: func(key string, value []byte) error {
			it, err := c.Get(key)
			if err != nil {
				return err
			}
			it.Value = value
			return except(c.CompareAndSwap(it), bradfitz.ErrCASConflict)
		},
		fetchNew: func(key string, value []byte) error {
			if err := wantMiss(errorOf(c.Get(key)), bradfitz.ErrCacheMiss); err != nil {
				return err
			}
			return c.Set(&bradfitz.Item{Key: key, Value: value, Expiration: 60})
		},
		fetchManyNew: func(prefix string, value []byte) error {
			keys := hundredKeys(prefix)
			found, err := c.GetMulti(keys)
			if len(found) > 0 {
				return errPresent
			}
			for i := 0; i < len(keys) && err == nil; i++ {
				err = c.Set(&bradfitz.Item{Key: keys[i], Value: value, Expiration: 60})
			}
			return err
		},
	}
}
