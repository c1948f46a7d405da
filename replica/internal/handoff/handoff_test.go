//go:build go1.25

package handoff

import (
	"context"
	"fmt"
	"log/slog"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/highread-go/memcache/backoff"
	"github.com/highread-go/memcache/cluster"
	"github.com/highread-go/memcache/internal/errs"
	"github.com/highread-go/memcache/internal/keys"
	"github.com/highread-go/memcache/internal/model"
	"github.com/highread-go/memcache/internal/testbed/memnet"
	"github.com/highread-go/memcache/internal/testbed/memserver"
	"github.com/highread-go/memcache/replica/internal/env"
	"github.com/highread-go/memcache/replica/internal/hint"
	"github.com/highread-go/memcache/replica/internal/server"
	"github.com/highread-go/memcache/replica/internal/status"
)

const fourServers = "a1 a2 / b1 b2"

// membersOf reads a list such as "a1 a2 / b1 b2".
func membersOf(list string) (members []model.Member) {
	for side, names := range strings.Split(list, "/") {
		for _, name := range strings.Fields(names) {
			members = append(members, model.Member{
				Server: cluster.Server{Name: name, Network: "tcp", Addr: name + ":1", Weight: 1},
				ID:     cluster.ID{Cluster: []cluster.Name{cluster.Alpha, cluster.Beta}[side], Name: name, Addr: name + ":1"},
			})
		}
	}
	return members
}

// A site is four servers in memory. It also stands in for its clients' writers, and only takes notes.
type site struct {
	t         *testing.T
	network   memnet.Network
	processes map[string]*memserver.Server
	clients   int

	canSettle atomic.Bool
	refusals  atomic.Int32 // how many keys must wait even so. Below zero, it counts those settled since.
	mu        sync.Mutex
	settled   []string
}

// doubts are of the copies that have any, by name.
type doubts map[string]hint.Doubt

func onSite(t *testing.T, test func(*testing.T, *site)) {
	synctest.Test(t, func(t *testing.T) {
		s := &site{t: t, processes: map[string]*memserver.Server{}}
		s.network.Default.Delay = 100 * time.Microsecond
		for _, m := range membersOf(fourServers) {
			listener, err := s.network.Listen(m.Addr)
			require.NoError(t, err)
			process, err := memserver.Serve(listener)
			require.NoError(t, err)
			t.Cleanup(process.Close)
			s.processes[m.Name] = process
			s.plant(m.Name, "k", "value")
		}
		test(t, s)
	})
}

func (s *site) plant(name, key, value string) {
	old, _ := s.processes[name].Peek(key)
	_, err := s.processes[name].Plant(memserver.Item{Key: key, Value: []byte(value), Flags: old.Flags})
	require.NoError(s.t, err)
}

func (s *site) Settle(_ context.Context, subject *server.Server, doubted []Doubted, _ bool) (waiting []string, err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, d := range doubted {
		if s.canSettle.Load() && s.refusals.Add(-1) < 0 {
			s.settled = append(s.settled, subject.ID().Name+" "+d.Key.Name)
		} else {
			waiting = append(waiting, d.Key.Name)
		}
	}
	return waiting, nil
}

func (s *site) Fill(*server.Server, []Doubted) error { return nil }

type client struct {
	*Handoff
	t    *testing.T
	host string
}

func (s *site) client(list string) *client {
	schedule, err := backoff.New(backoff.Policy{})
	require.NoError(s.t, err)
	s.clients++
	host := fmt.Sprint("client", s.clients)
	e := env.New(model.Options{
		Dial: s.network.Host(host).Dial, Timeout: time.Second, DialTimeout: time.Second, Backoff: schedule, UpkeepRate: 20_000,
		Logger: func() *slog.Logger { return slog.New(slog.DiscardHandler) }, Warn: func(string, ...any) {},
		OnStateChange: func(cluster.ID, bool, error) {},
	})
	c := &client{New(e), s.t, host}
	c.SettleWith(s)
	c.SetLayout(c.Layout().Next(membersOf(list), "", func(m model.Member) *server.Server { return server.New(e, m, c.Handoff) }))
	s.t.Cleanup(c.close)
	return c
}

// writer returns a client that has begun a write.
func (s *site) writer(list string) *client {
	c := s.client(list)
	_, _, err := c.Ready(s.t.Context())
	require.NoError(s.t, err)
	_, err = c.BeforeWrite()
	require.NoError(s.t, err)
	return c
}

func (c *client) close() {
	c.Finish()
	c.fleet.Stop()
	for _, s := range c.Layout().Servers {
		s.Close()
	}
	c.fleet.Wait()
}

func (c *client) key(name string) keys.Key {
	key, err := c.fleet.Keys.Map(name)
	require.NoError(c.t, err)
	return key
}

func (c *client) server(name string) *server.Server {
	servers := c.Layout().Servers
	return servers[slices.IndexFunc(servers, func(s *server.Server) bool { return s.ID().Name == name })]
}

func (c *client) record(key, missed string, doubt hint.Doubt, holders string) []error {
	var to []*server.Server
	for _, name := range strings.Fields(holders) {
		to = append(to, c.server(name))
	}
	return c.Record(c.key(key), []Miss{{Server: c.server(missed), Doubt: doubt}}, to)
}

// doubts asks what a read of the key would.
func (c *client) doubts(key string) doubts {
	l, _, err := c.Ready(c.t.Context())
	require.NoError(c.t, err)
	copies, found := l.Locate(c.key(key).Hash), doubts{}
	for i, standing := range c.Standings(&copies, c.key(key)) {
		if standing.Doubt != hint.None {
			found[copies.At[i].Config.Name] = standing.Doubt
		}
	}
	return found
}

// keepBusy has the clients make calls for a while.
func keepBusy(d time.Duration, clients ...*client) {
	for end := time.Now().Add(d); time.Now().Before(end); time.Sleep(100 * time.Millisecond) {
		for _, c := range clients {
			c.doubts("k")
		}
	}
}

func TestAHintHoldsAtOnceForItsWriterAndWithinASecondForAll(t *testing.T) {
	for _, doubt := range []hint.Doubt{hint.Missed, hint.Void} {
		onSite(t, func(t *testing.T, s *site) {
			writer, busy, idle := s.writer(fourServers), s.client(fourServers), s.client(fourServers)
			require.Empty(t, idle.doubts("k"))
			keepBusy(5*time.Second, writer, busy)

			want := doubts{"a1": doubt}
			assert.Equal(t, []error{nil}, writer.record("k", "a1", doubt, "b2"))
			assert.Equal(t, want, writer.doubts("k"))
			writer.close()
			keepBusy(time.Second, busy)
			for _, c := range []*client{busy, idle, s.client(fourServers)} {
				assert.Equal(t, want, c.doubts("k"), c.host)
				assert.Empty(t, c.doubts("other"), c.host)
			}
		})
	}
}

func TestAHintThatNoHolderTakesIsObeyedAndStoredLater(t *testing.T) {
	onSite(t, func(t *testing.T, s *site) {
		writer := s.writer(fourServers)
		s.processes["b1"].Close()
		assert.Error(t, writer.record("k", "a1", hint.Missed, "b1")[0])
		assert.Equal(t, doubts{"a1": hint.Missed}, writer.doubts("k"))
		keepBusy(time.Second, writer)
		writer.close()
		assert.Equal(t, doubts{"a1": hint.Missed}, s.client(fourServers).doubts("k"))
	})
}

func TestOneClientSettlesAHintAndAllForgetIt(t *testing.T) {
	onSite(t, func(t *testing.T, s *site) {
		s.canSettle.Store(true)
		clients := []*client{s.writer(fourServers), s.client(fourServers), s.client(fourServers)}
		clients[0].record("k", "b1", hint.Missed, "a1 a2 b2")
		keepBusy(6*time.Second, clients...)
		for _, c := range clients {
			assert.Empty(t, c.doubts("k"), c.host)
			c.close()
		}
		assert.Equal(t, []string{"b1 k"}, s.settled)
	})
}

func TestAHintForABacklogThatHasBeenSettledGoesInTheJournal(t *testing.T) {
	onSite(t, func(t *testing.T, s *site) {
		s.canSettle.Store(true)
		writer := s.writer(fourServers)
		s.network.SetLink(writer.host, "a1", memnet.Link{Reject: true})
		holder, group := writer.fleet.Roster().Peer(writer.server("b1")), hint.Group{Server: writer.server("a1").Hash, Doubt: hint.Missed}
		for n := 0; holder.Records().Journal.Outline[group].Open == 0; n++ {
			require.NoError(t, writer.record(fmt.Sprintf("%0200d", n), "a1", hint.Missed, "b1")[0])
		}
		time.Sleep(time.Minute) // until the writer is idle
		settler := s.client(fourServers)
		keepBusy(6*time.Second, settler)
		require.Empty(t, settler.doubts("late"))
		require.NotZero(t, holder.Records().Journal.Outline[group].Open)

		require.NoError(t, writer.record("late", "a1", hint.Missed, "b1")[0])
		writer.close()
		assert.Equal(t, doubts{"a1": hint.Missed}, s.client(fourServers).doubts("late"))
	})
}

func TestARoundDoesNotWalkForAListThatTheStatusHasDropped(t *testing.T) {
	onSite(t, func(t *testing.T, s *site) {
		s.canSettle.Store(true)
		c := s.writer(fourServers)
		keepBusy(5*time.Second, c)
		stored, _ := s.processes["b1"].Peek(keys.Status)
		record, err := status.Parse(stored.Value)
		require.NoError(t, err)
		late := status.Round{ID: 1, Began: c.server("b1").Clock(), StatusID: record.ID, Lists: []uint64{7}} // from a client that had yet to see the list go
		s.plant("b1", keys.Round(c.server("b1").Hash), string(late.Encode()))
		c.record("hinted", "b1", hint.Missed, "a1")
		keepBusy(10*time.Second, c)
		c.close()
		assert.Equal(t, []string{"b1 hinted"}, s.settled)
	})
}

func TestAClientThatTakesOverAWalkSkipsNoKeyThatHadToWait(t *testing.T) {
	onSite(t, func(t *testing.T, s *site) {
		const stored = 5 << 10 // a walk stores its progress after 1,024 keys, and then after twice as many
		s.writer(fourServers).close()
		for n := range stored - 1 {
			s.plant("a2", fmt.Sprint("key", n), "value")
		}
		s.plant("a2", keys.Status, "junk")
		s.canSettle.Store(true)
		s.refusals.Store(512)

		first := s.client(fourServers)
		for s.refusals.Load() > -3<<10 { // until it is in the third part
			require.NotEmpty(t, first.doubts("k"))
			time.Sleep(10 * time.Millisecond)
		}
		s.network.Host(first.host).Crash()
		first.close()
		second := s.client(fourServers)
		keepBusy(6*time.Second, second)
		require.Empty(t, second.doubts("k"))
		second.close()
		assert.Equal(t, stored, len(slices.Compact(slices.Sorted(slices.Values(s.settled)))))
	})
}

func TestWhatALostOrDamagedRecordCauses(t *testing.T) {
	for name, c := range map[string]struct {
		harm func(*site)
		want doubts
	}{
		"an evicted journal": {func(s *site) { s.processes["b1"].Remove(keys.Journal) }, doubts{"a1": hint.Missed}},
		"a damaged status":   {func(s *site) { s.plant("a2", keys.Status, "junk") }, doubts{"a2": hint.Void}},
		"a damaged journal": {
			func(s *site) { s.plant("b2", keys.Journal, "junk") },
			doubts{"a1": hint.Missed, "a2": hint.Missed, "b1": hint.Missed, "b2": hint.Missed},
		},
	} {
		t.Run(name, func(t *testing.T) {
			onSite(t, func(t *testing.T, s *site) {
				writer := s.writer(fourServers)
				writer.record("hinted", "a1", hint.Missed, "b1")
				writer.close()
				c.harm(s)

				first := s.client(fourServers)
				assert.Equal(t, c.want, first.doubts("k"))
				first.close()
				second := s.client(fourServers)
				assert.Equal(t, c.want, second.doubts("k"), "the doubt outlives the client that found it")

				s.canSettle.Store(true)
				keepBusy(6*time.Second, second)
				assert.Empty(t, second.doubts("k"))
				second.close()
				for name := range c.want {
					assert.Contains(t, s.settled, name+" k")
				}
			})
		})
	}
}

func TestAServerThatAnotherListLacksIsDoubtedUntilThatListHasGoneAndItIsCompared(t *testing.T) {
	onSite(t, func(t *testing.T, s *site) {
		s.canSettle.Store(true)
		full := s.writer(fourServers)
		short := s.writer("a1 a2 / b1")
		keepBusy(time.Second, full, short)
		assert.Equal(t, doubts{"b2": hint.Void}, full.doubts("k"))
		keepBusy(20*time.Second, full, short)
		assert.Equal(t, doubts{"b2": hint.Void}, full.doubts("k"))
		assert.Empty(t, short.doubts("k"))

		short.close()
		keepBusy(20*time.Second, full)
		assert.Empty(t, full.doubts("k"))
		full.close()
		assert.Equal(t, []string{"b2 k"}, s.settled)
	})
}

func TestOnlyAWriteGivesAFleetRecordsAndAnIdleClientSendsNothing(t *testing.T) {
	onSite(t, func(t *testing.T, s *site) {
		c := s.client(fourServers)
		keepBusy(3*time.Second, c)
		assert.Len(t, s.processes["a1"].Items(), 1)

		_, err := c.BeforeWrite()
		require.NoError(t, err)
		for name, process := range s.processes {
			for _, record := range []string{keys.Journal, keys.Status, keys.List(c.fleet.Roster().List.Fingerprint)} {
				_, ok := process.Peek(record)
				assert.True(t, ok, "%s lacks %s", name, record)
			}
		}
		time.Sleep(5 * time.Second)
		before := s.network.Traffic(c.host, "a1")
		time.Sleep(time.Hour)
		assert.Equal(t, before, s.network.Traffic(c.host, "a1"))
	})
}

func TestReadySaysWhyItCannotWait(t *testing.T) {
	onSite(t, func(t *testing.T, s *site) {
		_, _, err := s.client("").Ready(t.Context())
		assert.ErrorIs(t, err, errs.ErrNoServers)

		s.processes["a1"].Freeze()
		c := s.client(fourServers)
		ctx, cancel := context.WithTimeout(t.Context(), time.Millisecond)
		defer cancel()
		_, _, err = c.Ready(ctx)
		assert.ErrorIs(t, err, context.DeadlineExceeded)

		c.close()
		_, _, err = c.Ready(t.Context())
		assert.ErrorIs(t, err, errs.ErrClosed)
	})
}

func TestAServerThatWasEmptyBeforeAClientWentIdleIsNotTakenToBeSoNow(t *testing.T) {
	onSite(t, func(t *testing.T, s *site) {
		for _, p := range s.processes {
			p.Remove("k")
		}
		idle := s.client(fourServers)
		idle.doubts("k")
		time.Sleep(10 * time.Second)
		w := s.writer(fourServers)
		for name := range s.processes {
			s.plant(name, "k", "value")
		}
		w.record("k", "a1", hint.Missed, "a2 b1 b2")
		w.close()
		s.processes["a1"].Remove(keys.Status)
		for _, name := range []string{"a2", "b1", "b2"} {
			s.processes[name].Remove(keys.Journal)
		}
		assert.Contains(t, idle.doubts("k"), "a1")
	})
}
