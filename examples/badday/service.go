package main

import (
	"context"
	"errors"
	"fmt"
	"net"
	"strconv"
	"sync"
	"sync/atomic"
	"time"

	"github.com/bradfitz/gomemcache/memcache"

	"github.com/highread-go/memcache/highread"
	"github.com/highread-go/memcache/highread/gomemcache"
)

// instances is how many processes a service stands for. Each has a client of its own.
const instances = 2

// A service caches the version numbers of rows, and counts what it meets.
type service struct {
	name   string
	caches [instances]gomemcache.Cache

	reads, misses, readErrors, stale, writeErrors atomic.Int64
	// lasting are the stale reads by the instance that wrote the row, or over a second after it did.
	lasting atomic.Int64
	written sync.Map // the last lastWrite of each key
}

func inNamespace(c *highread.Config) { c.Namespace = "highread:" }

func (d *day) withHighread() *service {
	s := &service{name: "highread"}
	for i := range s.caches {
		client := d.fleet.NewClient(inNamespace, func(c *highread.Config) { c.Dial = d.network.Dial })
		s.caches[i] = gomemcache.New(client.Client)
	}
	return s
}

// withGomemcache spreads the keys over all four servers.
func (d *day) withGomemcache() (*service, error) {
	// gomemcache resolves any address but a path, and servers in memory are not in DNS.
	var paths []string
	addresses := map[string]string{}
	for n, server := range d.fleet.Servers() {
		paths = append(paths, fmt.Sprint("/", n))
		addresses[paths[n]] = server.Addr()
	}
	var servers memcache.ServerList
	if err := servers.SetServers(paths...); err != nil {
		return nil, err
	}
	s := &service{name: "gomemcache"}
	for i := range s.caches {
		client := memcache.NewFromSelector(&servers)
		client.MaxIdleConns = callers
		client.DialContext = func(ctx context.Context, _, path string) (net.Conn, error) {
			return d.network.Dial(ctx, "tcp", addresses[path])
		}
		s.caches[i] = client
	}
	return s, nil
}

type lastWrite struct {
	instance int
	at       time.Time
}

func (s *service) close() {
	for _, cache := range s.caches {
		cache.Close()
	}
}

func row(n, version int) *memcache.Item {
	return &memcache.Item{Key: "row:" + strconv.Itoa(n), Value: []byte(strconv.Itoa(version))}
}

// read is given what the database would answer. It caches that after a miss.
func (s *service) read(instance int, current *memcache.Item) {
	s.reads.Add(1)
	switch item, err := s.caches[instance].Get(current.Key); {
	case errors.Is(err, memcache.ErrCacheMiss):
		s.misses.Add(1)
		_ = s.caches[instance].Add(current) // failing that, the next read misses too
	case err != nil:
		s.readErrors.Add(1)
	case string(item.Value) != string(current.Value):
		s.stale.Add(1)
		stored, _ := s.written.Load(current.Key)
		if last, _ := stored.(lastWrite); last.instance == instance || time.Since(last.at) > time.Second {
			s.lasting.Add(1)
		}
	}
}

// write follows a change in the database. It is not retried.
func (s *service) write(instance int, current *memcache.Item) {
	if s.caches[instance].Set(current) != nil {
		s.writeErrors.Add(1)
	}
	s.written.Store(current.Key, lastWrite{instance, time.Now()})
}
