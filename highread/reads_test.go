package highread_test

import (
	"errors"
	"io"
	"net"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/highread-go/memcache/highread"
	"github.com/highread-go/memcache/highread/highreadtest"
	"github.com/highread-go/memcache/internal/testbed/race"
)

// coreRead is how a Get of "k" looks on the wire. Audits and repairs ask for more.
const coreRead = "mg k v f O"

func TestReadsRotateEvenlyOverTheCopies(t *testing.T) {
	virtually(t, func(t *testing.T) {
		fleet, _ := memoryFleet(t)
		var tap coreTap
		c := fleet.NewClient(tap.install)
		coreSet(t, c.Client, "k", "v")
		for request, read := range map[string]string{coreRead: "Get", "get k\r": "GetMulti"} {
			call := coreCalls(t.Context(), c.Client, "k")[read]
			for range 16 {
				require.NoError(t, call())
			}
			counts, _ := tap.take(request, fleet.Servers())
			assert.Equal(t, []int{4, 4, 4, 4}, counts, read)
		}
	})
}

func TestThePreferredClusterIsReadFirstAndTheOtherAfterAMiss(t *testing.T) {
	virtually(t, func(t *testing.T) {
		fleet, _ := memoryFleet(t)
		var tap coreTap
		c := fleet.NewClient(tap.install, func(c *highread.Config) { c.Prefer = highread.Beta })
		coreSet(t, c.Client, "k", "v")
		for range 16 {
			coreGet(t, c.Client, "k")
		}
		counts, _ := tap.take(coreRead, fleet.Servers())
		assert.Equal(t, []int{0, 0, 8, 8}, counts)
		fleet.Alpha()[0].Command("set lone 0 0 1\r\nv")
		assert.Equal(t, "v", coreGet(t, c.Client, "lone"))
		c.Cut(fleet.Beta()...)
		assert.Equal(t, "v", coreGet(t, c.Client, "k"))
	})
}

func TestAMissAsksAsManyCopiesAsMissCopies(t *testing.T) {
	virtually(t, func(t *testing.T) {
		fleet, _ := memoryFleet(t)
		for setting, want := range []int{4, 1, 2, 3, 4} {
			var tap coreTap
			c := fleet.NewClient(tap.install, func(c *highread.Config) { c.MissCopies = setting })
			for range 4 {
				require.Equal(t, highread.ErrMiss, coreGetErr(t, c.Client, "k"))
				_, err := c.GetMulti(t.Context(), []string{"k"})
				require.NoError(t, err)
			}
			_, asked := tap.take(" k", fleet.Servers())
			assert.Equal(t, 8*want, asked, "MissCopies is %d", setting)
		}
	})
}

// The servers answer the first request at once, and the others only when all
// four have come. A third round trip could then begin only as a hedge.
func TestAMissTakesTwoRoundTrips(t *testing.T) {
	virtually(t, func(t *testing.T) {
		type round struct {
			asked atomic.Int32
			all   chan struct{}
		}
		var current atomic.Pointer[round]
		c := coreClient(t, highread.Config{
			Alpha: []string{"a1,a2"}, Beta: []string{"b1,b2"},
			Dial: coreStub(t, "1.6.18", func(conn net.Conn, line string) {
				r := current.Load()
				if n := r.asked.Add(1); n == 4 {
					close(r.all)
				} else if n > 1 {
					select {
					case <-r.all:
					case <-t.Context().Done():
					}
				}
				reply := "EN\r\n"
				if strings.HasPrefix(line, "get") {
					reply = "END\r\n"
				}
				_, _ = io.WriteString(conn, reply) // the client may have closed
			}),
		})
		hedges := func() (total uint64) {
			for _, h := range c.Health() {
				total += h.Hedges
			}
			return total
		}
		for _, read := range []string{"Get", "GetMulti"} {
			coreEventually(t, read+" misses with no hedge", func() bool {
				r, before := &round{all: make(chan struct{})}, hedges()
				current.Store(r)
				err := coreCalls(t.Context(), c, "k")[read]()
				require.True(t, err == nil || errors.Is(err, highread.ErrMiss), "%v", err)
				<-r.all
				return hedges() == before
			})
		}
	})
}

// The servers must be other processes, or their allocations would count.
func TestReadsAllocateOnlyWhatTheyReturn(t *testing.T) {
	if race.Enabled {
		t.Skip("the race detector makes sync.Pool drop items")
	}
	fleet, _ := socketFleet(t, highreadtest.Real(), withNamespace("app:"))
	c, ctx := coreClient(t, fleet.Config()), t.Context()
	keys, _ := coreValues(100)
	for _, key := range keys {
		coreSet(t, c, key, strings.Repeat("v", 100))
	}
	var err error
	buffer := make([]byte, 0, 100)
	assert.EqualValues(t, 1, testing.AllocsPerRun(2000, func() { _, err = c.Get(ctx, keys[0]) }), "Get")
	require.NoError(t, err)
	assert.Zero(t, testing.AllocsPerRun(2000, func() { _, err = c.GetInto(ctx, keys[0], buffer) }), "GetInto")
	require.NoError(t, err)
	assert.LessOrEqual(t, testing.AllocsPerRun(500, func() { _, err = c.GetMulti(ctx, keys) }), 15.0, "GetMulti")
	require.NoError(t, err)
}
