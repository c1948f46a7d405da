package pipe

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
)

type countedSocket struct {
	near    bool
	lingers int
}

func (s *countedSocket) linger(time.Duration) bool {
	s.lingers++
	return s.near
}

// lingersInAMinute counts them on a link whose every reply takes so long.
func lingersInAMinute(latency time.Duration, near bool) int {
	socket := &countedSocket{near: near}
	s := starvation{socket: socket}
	for now := latency; now <= time.Minute; now += latency {
		s.linger(now - latency)
		s.note(latency, now)
	}
	return socket.lingers
}

func TestAReaderLingersOnlyWhileRepliesAreLateAndItHelps(t *testing.T) {
	assert.Zero(t, lingersInAMinute(time.Millisecond, true))
	assert.Equal(t, 5998, lingersInAMinute(10*time.Millisecond, true))
	assert.Less(t, lingersInAMinute(10*time.Millisecond, false), 60)
}

func TestOneLateReplyIsNotStarvation(t *testing.T) {
	s := starvation{socket: &countedSocket{near: true}}
	for i, latency := range []time.Duration{starvedAfter, 0, starvedAfter} {
		now := time.Duration(i+1) * starvedAfter
		s.note(latency, now)
		assert.False(t, s.active(now))
	}
}
