package random_test

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/highread-go/memcache/highread"
	"github.com/highread-go/memcache/highread/highreadtest"
)

// storm makes the faults of one epoch. They strike up to three of the six
// servers, so every key keeps one copy that all clients can reach. That is the
// edge of what the promises cover.
type storm struct {
	fleet   *highreadtest.Fleet
	clients []*highreadtest.Client
	epoch   *epoch
	random  *rand.Rand

	spared []*highreadtest.Server
	errors uint64 // of the spared servers, before the storm
	count  int
	log    []string
}

func (s *storm) note(format string, args ...any) {
	s.log = append(s.log, fmt.Sprintf("%v: ", s.epoch.now())+fmt.Sprintf(format, args...))
}

func (s *storm) rage() {
	victims := s.fleet.Servers()
	s.random.Shuffle(len(victims), func(i, j int) { victims[i], victims[j] = victims[j], victims[i] })
	n := 2 + s.random.IntN(2)
	victims, s.spared = victims[:n], victims[n:]
	s.errors = s.sparedErrors()
	cures := make([]func(), len(victims))
	for left := stormLength; left > 0; {
		if i := s.random.IntN(len(victims)); cures[i] == nil {
			cures[i] = s.strike(victims[i])
		} else {
			cures[i]()
			cures[i] = nil
		}
		pause := time.Duration(s.random.ExpFloat64() * float64(100*time.Millisecond))
		time.Sleep(min(pause, left))
		left -= pause
	}
	for _, cure := range cures {
		if cure != nil {
			cure()
		}
	}
}

// strike starts a fault, and returns what ends it.
func (s *storm) strike(server *highreadtest.Server) func() {
	s.count++
	// A fault of links strikes some clients only.
	chosen := 1 + s.random.IntN(1<<len(s.clients)-1)
	links := func(do func(*highreadtest.Client)) {
		for i, c := range s.clients {
			if chosen&(1<<i) != 0 {
				do(c)
			}
		}
	}
	heal := func() { links(func(c *highreadtest.Client) { c.Heal(server) }) }
	var name string
	var cure func()
	switch s.random.IntN(6) {
	case 0:
		delay := time.Duration(1+s.random.IntN(8)) * time.Millisecond
		name, cure = fmt.Sprintf("delay of %v for clients %04b", delay, chosen), heal
		links(func(c *highreadtest.Client) { c.Delay(delay, server) })
	case 1:
		name, cure = "kill", server.Restart
		server.Kill()
	case 2:
		name, cure = "freeze", server.Thaw
		server.Freeze()
	case 3:
		name, cure = fmt.Sprintf("black hole for clients %04b", chosen), heal
		links(func(c *highreadtest.Client) { c.BlackHole(server) })
	default:
		name, cure = fmt.Sprintf("cut for clients %04b", chosen), heal
		links(func(c *highreadtest.Client) { c.Cut(server) })
	}
	s.note("%s: %s", server.Addr(), name)
	return func() {
		cure()
		s.note("%s: end of %s", server.Addr(), name)
	}
}

func (s *storm) sparedErrors() (n uint64) {
	for _, c := range s.clients {
		for _, h := range c.Health() {
			if slices.ContainsFunc(s.spared, func(server *highreadtest.Server) bool { return server.Addr() == h.Server.Addr }) {
				n += h.Errors
			}
		}
	}
	return n
}

// strayed reports whether some client saw a server fail that was meant to stay up.
func (s *storm) strayed() bool { return s.sparedErrors() != s.errors }

// over reports whether every client has every server up and clean.
func (s *storm) over() bool {
	return !slices.ContainsFunc(s.clients, func(c *highreadtest.Client) bool {
		return slices.ContainsFunc(c.Health(), func(h highread.ServerHealth) bool {
			return !h.Up || h.PendingHints > 0 || h.NeedsCleaning
		})
	})
}
