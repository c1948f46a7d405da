package pipe

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
)

type countedSocket struct {
	near  bool
	waits int
}

func (s *countedSocket) await(time.Duration) bool {
	s.waits++
	return s.near
}

// waitsInAMinute counts them on a link whose every reply takes so long.
func waitsInAMinute(latency time.Duration, near bool) int {
	socket := &countedSocket{near: near}
	s := starvation{socket: socket}
	for now := latency; now <= time.Minute; now += latency {
		s.await(now - latency)
		s.note(latency, now)
	}
	return socket.waits
}

func TestAReaderWaitsOnlyWhileRepliesAreLateAndItHelps(t *testing.T) {
	assert.Zero(t, waitsInAMinute(time.Millisecond, true))
	assert.Equal(t, 5998, waitsInAMinute(10*time.Millisecond, true))
	assert.Less(t, waitsInAMinute(10*time.Millisecond, false), 60)
}

func TestOneLateReplyIsNotStarvation(t *testing.T) {
	s := starvation{socket: &countedSocket{near: true}}
	for i, latency := range []time.Duration{starvedAfter, 0, starvedAfter} {
		now := time.Duration(i+1) * starvedAfter
		s.note(latency, now)
		assert.False(t, s.active(now))
	}
}
