package gomemcache

import (
	"errors"
	"sync"
	"time"
)

const (
	// briefWait is how long a caller waits for an old server that has been silent.
	briefWait = 5 * time.Millisecond
	// maxPending bounds the calls that go on waiting for it without their callers.
	maxPending = 64
)

var errSilent = errors.New("the server is not answering")

// silences has the old servers whose last call timed out, by address. Without
// OldServers they all count as one, with no address.
type silences struct {
	mu      sync.Mutex
	servers map[string]*silence
}

type silence struct {
	last    time.Time
	pending chan struct{}
}

// spare makes a call on key in old that its caller can do without. Once the key's
// server has timed out, and until it answers again, the caller hardly waits.
func spare[T any](m *Migration, key string, call func(key string) (T, error)) (T, error) {
	var server string
	if m.asker.servers != nil {
		if addr, err := m.asker.servers.PickServer(key); err == nil {
			server = addr.String()
		}
	}
	type result struct {
		value T
		err   error
	}
	try := func() result {
		began := time.Now()
		value, err := call(key)
		m.observe(server, time.Since(began), err)
		return result{value, err}
	}
	m.silent.mu.Lock()
	silent := m.silent.servers[server]
	m.silent.mu.Unlock()
	r := result{err: errSilent}
	if silent == nil {
		r = try()
		return r.value, r.err
	}
	select {
	case silent.pending <- struct{}{}:
	default:
		return r.value, r.err
	}
	done := make(chan result, 1)
	go func() {
		done <- try()
		<-silent.pending
	}()
	select {
	case r = <-done:
	case <-time.After(briefWait):
	}
	return r.value, r.err
}

// observe takes in how a call to an old server went.
func (m *Migration) observe(server string, took time.Duration, err error) {
	m.silent.mu.Lock()
	defer m.silent.mu.Unlock()
	silent := m.silent.servers[server]
	switch answered := err == nil || isRefusal(err); {
	case !answered && took > briefWait:
		if silent == nil {
			silent = &silence{pending: make(chan struct{}, maxPending)}
			m.silent.servers[server] = silent
		}
		silent.last = time.Now()
	case answered && silent != nil:
		// With no address, the answer may be from another server than the silent one.
		if server != "" || time.Since(silent.last) > 2*m.asker.timeout {
			delete(m.silent.servers, server)
		}
	}
}

// deleteOld deletes key from old, which NewOnly can do without.
func (m *Migration) deleteOld(stage Stage, key string) error {
	if stage != NewOnly {
		return m.old.Delete(key)
	}
	_, err := spare(m, key, func(key string) (struct{}, error) { return struct{}{}, m.old.Delete(key) })
	return err
}
