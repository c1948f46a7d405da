package memserver

import "time"

// Options holds what a simulation decides and a command line cannot.
type Options struct {
	// PID is what "stats" reports. Clients recognise a restart by it, so each run
	// needs its own. Zero picks one that no other run in this process has.
	PID int64

	// Phase shifts the server's clock. Like memcached's, it ticks once a second,
	// counted from the start; Phase makes every tick that much later.
	Phase time.Duration

	// PageSize, if not zero, is the bytes that a page holds instead of a megabyte,
	// so that a few items fill a slab class. -m still counts pages, and each holds
	// at least two chunks.
	PageSize int

	// Resume makes this a warm restart, as under memcached's -e. The new run takes
	// over the items and the CAS counter of Resume, which must be closed and is
	// left empty. It reports a memory_file even if its arguments have no -e.
	Resume *Server

	// Trace, if set, sees every command in the order in which they ran. It is
	// called with the server locked, so it must not block or call the server.
	Trace func(Exchange)

	// Evicted, if set, is told of each item that is dropped to make room. It has the limits of Trace.
	Evicted func(key string)
}

// An Exchange is a command and its reply, as they are on the wire. The slices
// are valid only until Trace returns.
type Exchange struct {
	Conn    int    // the connection's number: this run's first is 1
	Peer    string // the connection's remote address
	Request []byte // with the value, unless the server refused to read it
	Reply   []byte // empty if the command was quiet
}
