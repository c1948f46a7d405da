//go:build go1.25

package integration_test

import (
	"slices"
	"time"
)

// An outage takes a server, which keeps its items, from some clients or from all.
type outage func(s *server, clients ...*client) (end func())

func cut(s *server, clients ...*client) func() { return impair((*client).Cut, s, clients) }

func blackHole(s *server, clients ...*client) func() { return impair((*client).BlackHole, s, clients) }

func impair(link func(*client, ...*server), s *server, clients []*client) (heal func()) {
	for _, c := range clients {
		link(c, s)
	}
	return func() {
		for _, c := range clients {
			c.Heal(s)
		}
	}
}

func frozen(s *server, clients ...*client) func() {
	s.Freeze()
	// What is sent to a frozen server lands when it thaws, so the clients must give up on it first.
	for _, c := range clients {
		_, _ = c.Version(ctx)
	}
	return s.Thaw
}

func others(f *fleet, s *server) []*server {
	return slices.DeleteFunc(f.Servers(), func(other *server) bool { return other == s })
}

// jittery returns clients whose links each have another delay, so that the
// copies see racing writes in different orders.
func jittery(f *fleet, n int) []*client {
	clients := make([]*client, n)
	for i := range clients {
		clients[i] = f.NewClient()
		for j, s := range f.Servers() {
			clients[i].Delay(time.Duration((i+j)%3)*time.Millisecond, s)
		}
	}
	return clients
}
