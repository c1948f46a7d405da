// Service is a process with one client, which does what it is told on its standard
// input. The drills build it from the first release.
package main

import (
	"context"
	"encoding/gob"
	"errors"
	"fmt"
	"log"
	"log/slog"
	"net"
	"os"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/highread-go/memcache/highread"
)

// request and reply are also defined in process_test.go.
type request struct {
	Op    string
	Keys  []string
	Value []byte
	Flags uint32
	TTL   time.Duration
}

type reply struct {
	Found   map[string][]byte
	Settled bool
	Err     string
}

// Its arguments are the namespace, alpha and beta.
func main() {
	var n network
	client, err := highread.New(config(&n))
	if err != nil {
		log.Fatal(err)
	}
	defer client.Close()
	in, out := gob.NewDecoder(os.Stdin), gob.NewEncoder(os.Stdout)
	for {
		var q request
		if in.Decode(&q) != nil {
			return
		}
		a, err := serve(context.Background(), client, &n, q)
		if err != nil {
			a.Err = err.Error()
		}
		if out.Encode(a) != nil {
			return
		}
	}
}

func config(n *network) highread.Config {
	c := highread.Config{
		Namespace: os.Args[1], Alpha: strings.Split(os.Args[2], ","), Beta: strings.Split(os.Args[3], ","),
		Dial: n.dial, Timeout: 30 * time.Second, Logger: slog.New(slog.DiscardHandler),
	}
	c.Backoff.Max = 400 * time.Millisecond
	return c
}

func serve(ctx context.Context, c *highread.Client, n *network, q request) (a reply, err error) {
	switch q.Op {
	case "get":
		var value []byte
		if value, err = c.Get(ctx, q.Keys[0]); errors.Is(err, highread.ErrMiss) {
			return a, nil
		}
		a.Found = map[string][]byte{q.Keys[0]: value}
	case "get all":
		a.Found, err = c.GetMulti(ctx, q.Keys)
		a.Settled = !slices.ContainsFunc(c.Health(), func(h highread.ServerHealth) bool {
			return h.Up && (h.PendingHints > 0 || h.NeedsCleaning)
		})
	case "set":
		err = c.Set(ctx, q.Keys[0], q.Value, q.TTL, highread.WithFlags(q.Flags))
	case "set all":
		values := map[string][]byte{}
		for _, key := range q.Keys {
			values[key] = q.Value
		}
		err = c.SetMulti(ctx, values, q.TTL)
	case "delete all":
		err = c.DeleteMulti(ctx, q.Keys)
	case "increment":
		_, err = c.Increment(ctx, q.Keys[0], 1, highread.Initial(41, 0))
	case "invalidate":
		err = c.Invalidate(ctx, q.Keys[0])
	case "fetch":
		_, err = c.Fetch(ctx, q.Keys[0], q.TTL, func(context.Context) ([]byte, error) { return q.Value, nil })
	case "flush":
		err = c.Flush(ctx)
	case "cut":
		n.cut(q.Keys[0])
	default:
		err = fmt.Errorf("unknown request %q", q.Op)
	}
	return a, err
}

// A network can lose one address for good.
type network struct {
	mu    sync.Mutex
	lost  string
	conns []net.Conn
}

func (n *network) dial(ctx context.Context, kind, addr string) (net.Conn, error) {
	conn, err := new(net.Dialer).DialContext(ctx, kind, addr)
	if err != nil {
		return nil, err
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	if addr == n.lost {
		conn.Close()
		return nil, errors.New("the link is cut")
	}
	n.conns = append(n.conns, conn)
	return conn, nil
}

func (n *network) cut(addr string) {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.lost = addr
	for _, conn := range n.conns {
		if conn.RemoteAddr().String() == addr {
			conn.Close()
		}
	}
}
