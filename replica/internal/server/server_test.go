//go:build go1.25

package server_test

import (
	"errors"
	"log/slog"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/highread-go/memcache/backoff"
	"github.com/highread-go/memcache/cluster"
	"github.com/highread-go/memcache/internal/keys"
	"github.com/highread-go/memcache/internal/meta"
	"github.com/highread-go/memcache/internal/model"
	"github.com/highread-go/memcache/internal/pipe"
	"github.com/highread-go/memcache/internal/testbed/memnet"
	"github.com/highread-go/memcache/internal/testbed/memserver"
	"github.com/highread-go/memcache/replica/internal/env"
	"github.com/highread-go/memcache/replica/internal/server"
)

// A rig is one client on a network in memory. It is its servers' Watcher.
type rig struct {
	t       *testing.T
	network memnet.Network
	env     *env.Env
	changes chan bool // each server's state, as the user is told it

	refusing      atomic.Bool
	probes, moves atomic.Int64
}

func inRig(t *testing.T, test func(*testing.T, *rig)) {
	synctest.Test(t, func(t *testing.T) {
		schedule, err := backoff.New(backoff.Policy{})
		require.NoError(t, err)
		r := &rig{t: t, changes: make(chan bool, 16)}
		r.env = env.New(model.Options{
			Keys: keys.Mapper{Namespace: "app:"}, Dial: r.network.Host("client").Dial,
			Timeout: time.Second, DialTimeout: time.Second, Backoff: schedule,
			Logger: func() *slog.Logger { return slog.New(slog.DiscardHandler) }, Warn: func(string, ...any) {},
			OnStateChange: func(_ cluster.ID, up bool, _ error) { r.changes <- up },
		})
		t.Cleanup(r.env.Wait)
		defer r.env.Stop()
		test(t, r)
	})
}

func (r *rig) Admit(s *server.Server) error {
	if r.probes.Add(1); r.refusing.Load() {
		return errors.New("not yet")
	}
	return r.ask(s)
}

func (r *rig) Moved(*server.Server, *pipe.Info) { r.moves.Add(1) }

func (r *rig) serve(addr string, options memserver.Options, args ...string) *memserver.Server {
	listener, err := r.network.Listen(addr)
	require.NoError(r.t, err)
	process, err := options.Serve(listener, args...)
	require.NoError(r.t, err)
	r.t.Cleanup(process.Close)
	return process
}

func member(name, addr string, role model.Role) model.Member {
	return model.Member{Server: cluster.Server{Name: name, Network: "tcp", Addr: addr}, ID: cluster.ID{Name: name, Addr: addr}, Role: role}
}

func (r *rig) server(name, addr string) *server.Server {
	s := server.New(r.env, member(name, addr, model.Active), r)
	r.t.Cleanup(s.Close)
	return s
}

func (r *rig) ask(s *server.Server) error {
	g := r.env.Groups.Group()
	defer g.Release()
	return s.Ask(g, &meta.Request{Key: "k"}).Err
}

func TestAServerThatFailsIsDownUntilItsWatcherAdmitsIt(t *testing.T) {
	inRig(t, func(t *testing.T, r *rig) {
		s := r.server("a", "a:1")
		r.refusing.Store(true)
		require.Error(t, r.ask(s))
		assert.False(t, <-r.changes)

		r.serve("a:1", memserver.Options{})
		time.Sleep(time.Minute)
		assert.False(t, s.Usable())
		assert.Error(t, s.Vitals().Err)
		assert.InDelta(t, 10, r.probes.Load(), 5, "probes back off")

		r.refusing.Store(false)
		assert.True(t, <-r.changes)
		synctest.Wait()
		assert.True(t, s.Usable())
		assert.Empty(t, r.changes)
	})
}

func TestARestartCostsNoRequestAndIsNoMove(t *testing.T) {
	inRig(t, func(t *testing.T, r *rig) {
		first, s := r.serve("a:1", memserver.Options{}), r.server("a", "a:1")
		require.NoError(t, r.ask(s))
		s.Heard(s.Info().At)
		boot := s.Info().Boot
		time.Sleep(5 * time.Second)
		first.Close()
		r.serve("a:1", memserver.Options{})

		require.NoError(t, r.ask(s))
		assert.True(t, s.Usable())
		assert.NotEqual(t, boot, s.Info().Boot)
		assert.NotZero(t, s.LostAt())
		assert.Zero(t, r.moves.Load())
	})
}

func TestAParkedOrClosedServerIsLeftAlone(t *testing.T) {
	inRig(t, func(t *testing.T, r *rig) {
		parked, closed := r.server("a", "a:1"), r.server("b", "b:1")
		require.Error(t, r.ask(parked))
		require.Error(t, r.ask(closed))
		parked.Assign(member("a", "a:1", model.Parked))
		closed.Close()
		r.serve("a:1", memserver.Options{})
		time.Sleep(time.Hour)
		assert.Zero(t, r.probes.Load())

		parked.Assign(member("a", "a:1", model.Active))
		time.Sleep(time.Second)
		assert.True(t, parked.Usable())
	})
}

func TestTwoNamesOfOneProcessAreToldFromTwoProcessesThatLookAlike(t *testing.T) {
	inRig(t, func(t *testing.T, r *rig) {
		process := r.serve("a:1", memserver.Options{PID: 1})
		r.serve("b:1", memserver.Options{PID: 1})
		servers := []*server.Server{r.server("a", "a:1"), r.server("b", "b:1"), r.server("alias", "a:1")}
		for _, s := range servers {
			require.NoError(t, r.ask(s))
			require.Equal(t, servers[0].Info().Boot, s.Info().Boot)
		}
		server.FindAliases(servers)
		a, b, alias := servers[0], servers[1], servers[2]
		assert.True(t, a.SameProcess(alias) && alias.SameProcess(a))
		assert.False(t, b.Aliased() || a.SameProcess(b) || a.SameProcess(a))
		assert.Equal(t, a.ID(), alias.Vitals().SameAs)
		synctest.Wait()
		assert.Empty(t, process.Items(), "the probe is removed")
	})
}

func TestAListingHasTheNamespacesKeysOrSaysWhyNot(t *testing.T) {
	inRig(t, func(t *testing.T, r *rig) {
		process := r.serve("a:1", memserver.Options{})
		for _, key := range []string{"app:one", "other:two", "app:three"} {
			_, err := process.Plant(memserver.Item{Key: key})
			require.NoError(t, err)
		}
		process.SlowCrawler(3 * time.Second)
		listed, err := r.server("a", "a:1").List(t.Context())
		require.NoError(t, err)
		defer listed.Close()
		var names []string
		require.NoError(t, listed.Replay(func(entries []meta.Entry) error {
			for _, e := range entries {
				names = append(names, e.Key)
			}
			return nil
		}))
		assert.ElementsMatch(t, []string{"one", "three"}, names)

		r.serve("b:1", memserver.Options{}, "-X")
		_, err = r.server("b", "b:1").List(t.Context())
		assert.ErrorIs(t, err, meta.ErrDumpDisabled)
	})
}

func TestAFlushEmptiesTheServerOrIsRefused(t *testing.T) {
	inRig(t, func(t *testing.T, r *rig) {
		willing, unwilling := r.serve("a:1", memserver.Options{}), r.serve("b:1", memserver.Options{}, "-F")
		time.Sleep(5 * time.Second)
		for process, want := range map[*memserver.Server]error{willing: nil, unwilling: server.ErrFlushRefused} {
			_, err := process.Plant(memserver.Item{Key: "k"})
			require.NoError(t, err)
			s := r.server("s", process.Addr())
			_, err = s.FlushForASecond()
			assert.ErrorIs(t, err, want)
			assert.Equal(t, want == nil, len(process.Items()) == 0)
			assert.True(t, s.Usable())
		}
	})
}
