package memserver

import "time"

// A clock is memcached's: a timer sets it once a second, so it lags the true
// time, and no two servers tick together.
type clock struct {
	now  func() time.Time
	tick time.Time // any past tick
}

func newClock(now func() time.Time, phase time.Duration) clock {
	return clock{now: now, tick: now().Add(phase%time.Second - time.Second)}
}

// seconds returns the Unix time of the latest tick.
func (c clock) seconds() int64 {
	return c.tick.Unix() + int64(c.now().Sub(c.tick)/time.Second)
}
