package gomemcache

import (
	"bufio"
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/bradfitz/gomemcache/memcache"
	"golang.org/x/sync/errgroup"
)

// asker asks the old servers for the TTLs of keys, which gomemcache cannot.
type asker struct {
	servers memcache.ServerSelector // nil if they are not known
	dial    func(ctx context.Context, network, address string) (net.Conn, error)
	timeout time.Duration
	maxIdle int

	mu   sync.Mutex
	idle map[string][]askConn
}

type askConn struct {
	net.Conn
	replies *bufio.Reader
}

// newAsker returns an asker that connects as old does.
func newAsker(servers memcache.ServerSelector, old *memcache.Client) *asker {
	a := &asker{
		servers: servers, dial: old.DialContext, timeout: cmp.Or(old.Timeout, memcache.DefaultTimeout),
		maxIdle: max(old.MaxIdleConns, memcache.DefaultMaxIdleConns), idle: map[string][]askConn{},
	}
	if a.dial == nil {
		a.dial = new(net.Dialer).DialContext
	}
	return a
}

var errNoOldServers = errors.New("MigrationConfig.OldServers is not set")

// ttls returns what is left to each key that old has, or zero if it does not
// expire. With an error it still returns what it learnt. The keys must be valid.
func (a *asker) ttls(keys []string) (map[string]time.Duration, error) {
	if a.servers == nil {
		return nil, errNoOldServers
	}
	type server struct{ network, address string }
	placed := map[server][]string{}
	for _, key := range keys {
		addr, err := a.servers.PickServer(key)
		if err != nil {
			return nil, fmt.Errorf("OldServers: %w", err)
		}
		s := server{addr.Network(), addr.String()}
		placed[s] = append(placed[s], key)
	}
	var (
		asks errgroup.Group
		mu   sync.Mutex
		ttls = make(map[string]time.Duration, len(keys))
	)
	found := func(key string, ttl time.Duration) {
		mu.Lock()
		defer mu.Unlock()
		ttls[key] = ttl
	}
	for s, keys := range placed {
		asks.Go(func() error {
			// The replies to a batch must fit in the socket while its requests are written.
			for batch := range slices.Chunk(keys, 1000) {
				if err := a.ask(s.network, s.address, batch, found); err != nil {
					return fmt.Errorf("OldServers: %s: %w", s.address, err)
				}
			}
			return nil
		})
	}
	return ttls, asks.Wait()
}

func (a *asker) ask(network, address string, keys []string, found func(string, time.Duration)) error {
	ctx, cancel := context.WithTimeout(context.Background(), a.timeout)
	defer cancel()
	for {
		conn, reused := a.take(address)
		if !reused {
			fresh, err := a.dial(ctx, network, address)
			if err != nil {
				return err
			}
			conn = askConn{fresh, bufio.NewReader(fresh)}
		}
		err := conn.ask(keys, a.timeout, found)
		if err != nil || !a.keep(address, conn) {
			_ = conn.Close()
		}
		// The server may have closed a connection that was idle.
		if err == nil || !reused || errors.Is(err, os.ErrDeadlineExceeded) {
			return err
		}
	}
}

func (c askConn) ask(keys []string, timeout time.Duration, found func(string, time.Duration)) error {
	if err := c.SetDeadline(time.Now().Add(timeout)); err != nil {
		return err
	} else if _, err := c.Write([]byte("mg " + strings.Join(keys, " t\r\nmg ") + " t\r\n")); err != nil {
		return err
	}
	for _, key := range keys {
		line, err := c.replies.ReadSlice('\n')
		if err != nil {
			return err
		}
		fields := append(strings.Fields(string(line)), "", "")
		if fields[0] == "EN" {
			continue
		}
		seconds, err := strconv.ParseInt(strings.TrimPrefix(fields[1], "t"), 10, 64)
		switch {
		case err != nil || fields[0] != "HD" && fields[0] != "OK": // early releases of 1.6 say OK
			return fmt.Errorf("it answered %.40q to mg, which needs memcached 1.6", line)
		case seconds == -1:
			found(key, 0)
		case seconds < 1 || seconds >= 1<<31: // it expired as it was read
			found(key, time.Second)
		default:
			found(key, time.Duration(seconds)*time.Second)
		}
	}
	return nil
}

func (a *asker) take(address string) (conn askConn, ok bool) {
	a.mu.Lock()
	defer a.mu.Unlock()
	if idle := a.idle[address]; len(idle) > 0 {
		a.idle[address] = idle[:len(idle)-1]
		return idle[len(idle)-1], true
	}
	return conn, false
}

func (a *asker) keep(address string, conn askConn) bool {
	a.mu.Lock()
	defer a.mu.Unlock()
	if len(a.idle[address]) == a.maxIdle {
		return false
	}
	a.idle[address] = append(a.idle[address], conn)
	return true
}

// close closes the idle connections.
func (a *asker) close() {
	a.mu.Lock()
	defer a.mu.Unlock()
	for _, idle := range a.idle {
		for _, conn := range idle {
			_ = conn.Close()
		}
	}
	clear(a.idle)
}
