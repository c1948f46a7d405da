//go:build go1.25

package pipe

import (
	"context"
	"net"
	"runtime"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/highread-go/memcache/internal/clock"
	"github.com/highread-go/memcache/internal/testbed/memnet"
	"github.com/highread-go/memcache/internal/testbed/memserver"
)

// A pair is two links of one convoy, in virtual time.
type pair struct {
	groups       Pool
	first, other *watchedLink
	server       *memserver.Server // of the first
}

func withPair(t *testing.T, roundTrip time.Duration, test func(*testing.T, *pair)) {
	// On a second processor, a link's writer could send half of the requests that are meant as one batch.
	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(1))
	synctest.Test(t, func(t *testing.T) {
		network, convoy, p := &memnet.Network{Default: memnet.Link{Delay: roundTrip / 2}}, new(Convoy), new(pair)
		connect := func(addr string) (*watchedLink, *memserver.Server) {
			listener, err := network.Listen(addr)
			require.NoError(t, err)
			s, err := memserver.Options{}.Serve(listener)
			require.NoError(t, err)
			t.Cleanup(s.Close)
			o := optionsFor(addr)
			o.Dial = func(ctx context.Context) (net.Conn, error) { return network.Host("client").Dial(ctx, "tcp", addr) }
			l := watchIn(t, o, convoy)
			p.send(l, 1).Wait()
			return l, s
		}
		p.first, p.server = connect("first:1")
		p.other, _ = connect("other:1")
		test(t, p)
	})
}

// send makes n requests into one batch.
func (p *pair) send(l *watchedLink, n int) *Group {
	g := p.groups.Group()
	for range n {
		l.Send(g, get("k"))
	}
	synctest.Wait()
	return g
}

// timeOther returns how long n requests take on the other link, just after a convoy has left on the first.
func (p *pair) timeOther(n int) time.Duration {
	p.send(p.other, busyLink).Wait()
	p.send(p.first, minConvoy)
	began := time.Now()
	p.send(p.other, n).Wait()
	return time.Since(began)
}

const near = 200 * time.Microsecond

func TestABusyLinkWaitsOneRoundTripForTheConvoy(t *testing.T) {
	withPair(t, near, func(t *testing.T, p *pair) { assert.Equal(t, 2*near, p.timeOther(busyLink)) })
}

func TestALinkThatIsFarAwayDoesNotWait(t *testing.T) {
	withPair(t, nearLink, func(t *testing.T, p *pair) { assert.Equal(t, nearLink, p.timeOther(busyLink)) })
}

func TestAQuietLinkDoesNotWait(t *testing.T) {
	withPair(t, near, func(t *testing.T, p *pair) {
		p.send(p.first, minConvoy)
		began := time.Now()
		p.send(p.other, 1).Wait()
		assert.Equal(t, near, time.Since(began))
	})
}

func TestAFrozenServerHoldsTheConvoyUpOnce(t *testing.T) {
	withPair(t, near, func(t *testing.T, p *pair) {
		p.server.Freeze()
		defer p.server.Thaw()
		assert.InDelta(t, SlowAfter, p.timeOther(busyLink), float64(2*near))
		assert.Equal(t, near, p.timeOther(1))
	})
}

func TestALinkThatFailsLetsTheConvoyGo(t *testing.T) {
	withPair(t, near, func(t *testing.T, p *pair) {
		p.server.Freeze()
		defer p.server.Thaw()
		time.AfterFunc(3*near, p.first.Close)
		assert.Equal(t, 3*near, p.timeOther(busyLink))
	})
}

func TestALinkIsNeitherHeldForLongNorBlamedForIt(t *testing.T) {
	const roundTrip = 4 * near
	withPair(t, roundTrip, func(t *testing.T, p *pair) {
		p.send(p.other, busyLink).Wait()
		var busy sync.WaitGroup
		defer busy.Wait()
		busy.Go(func() { // whose batches overlap, so that the convoy is never all back
			for n := range 100 {
				g := p.groups.Group()
				for range fullBatch * max(1, 8-8*n) {
					p.first.Send(g, get("k"))
				}
				time.Sleep(roundTrip * 3 / 4)
			}
		})
		synctest.Wait()
		began := time.Now()
		g := p.send(p.other, busyLink)
		time.Sleep(SlowAfter + near)
		assert.Zero(t, p.other.Silence(clock.Now()))
		g.Wait()
		assert.LessOrEqual(t, time.Since(began), SlowAfter+roundTrip)
	})
}

func TestALinkWaitsAgainAfterAFullBatchHasEndedItsWait(t *testing.T) {
	withPair(t, near, func(t *testing.T, p *pair) {
		p.send(p.other, busyLink).Wait()
		p.send(p.first, minConvoy)
		p.send(p.other, busyLink)
		began := time.Now()
		p.send(p.other, fullBatch).Wait()
		assert.Equal(t, near, time.Since(began))
		assert.Equal(t, 2*near, p.timeOther(busyLink))
	})
}
