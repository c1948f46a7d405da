package server

import (
	"context"
	"slices"
	"strconv"
	"time"

	"github.com/highread-go/memcache/internal/clock"
	"github.com/highread-go/memcache/internal/keys"
	"github.com/highread-go/memcache/internal/meta"
	"github.com/highread-go/memcache/internal/pipe"
	"github.com/highread-go/memcache/internal/random"
)

// aliasPatience is how long the servers have to say which of them are one process.
const aliasPatience = 400 * time.Millisecond

// FindAliases notices servers that are one process under several names. It does
// nothing unless one has connected to another process since the last call.
func FindAliases(servers []*Server) {
	unsettled := func(s *Server) bool { return s.Link.Connected() && s.Link.Boot() != s.identity.settled.Load() }
	for _, s := range servers {
		if !unsettled(s) {
			continue
		}
		boot := s.Link.Boot()
		alike := slices.DeleteFunc(slices.Clone(servers), func(other *Server) bool { return other != s && other.Link.Boot() != boot })
		processes, ok := tellApart(alike)
		if !ok {
			return
		}
		for i, one := range alike {
			one.identity.settled.Store(boot)
			one.noteAlias(alike[slices.Index(processes, processes[i])], slices.Contains(processes[i+1:], processes[i]))
		}
	}
}

// noteAlias records the first server that is the same process, and whether a later one is.
func (s *Server) noteAlias(first *Server, later bool) {
	if first == s && !later {
		first = nil
	}
	if s.identity.first.Store(first); first != nil && first != s {
		s.env.Post(func() {
			s.env.Warn("two servers are one process, and count as one copy", "server", s.ID().String(), "same_as", first.ID().String())
		})
	}
}

// Aliased reports whether some other server is the same process.
func (s *Server) Aliased() bool { return s.identity.first.Load() != nil }

// SameProcess reports whether other is s under another name.
func (s *Server) SameProcess(other *Server) bool {
	first := s.identity.first.Load()
	return first != nil && other != s && other.identity.first.Load() == first
}

// tellApart returns a label for the process behind each of some servers that
// describe themselves alike, as containers that start together do. Each adds its
// own label under one new key, and reads back the label of whichever came first.
// A client that cannot write goes by their addresses.
func tellApart(alike []*Server) (processes []string, ok bool) {
	e := alike[0].env
	for _, s := range alike {
		processes = append(processes, s.Info().Remote)
	}
	if len(alike) == 1 || e.ReadOnly {
		return processes, true
	}
	if slices.ContainsFunc(alike, func(s *Server) bool { return s.Link.Silence(clock.Now()) > 0 }) {
		return nil, false
	}
	g := e.Groups.Group()
	defer g.Release()
	key := keys.Probe + strconv.FormatUint(random.Uint64(), 36)
	calls := make([]*pipe.Call, len(alike))
	for i, s := range alike {
		s.Link.Send(g, &meta.Request{Op: meta.Add, Key: key, Value: strconv.AppendInt(nil, int64(i), 10), Expiry: 3, Spare: s.NeverEvicts()})
		calls[i] = s.Link.Send(g, &meta.Request{Key: key, Want: meta.WantValue})
	}
	patience, cancel := context.WithTimeout(e.Ctx, aliasPatience)
	defer cancel()
	if err := g.WaitContext(patience); err != nil || pipe.FirstError(calls) != nil {
		return nil, false
	}
	for i, s := range alike {
		if calls[i].OK() {
			processes[i] = string(calls[i].Value)
		}
		s.Link.Send(g, &meta.Request{Op: meta.Delete, Key: key})
	}
	return processes, true
}
