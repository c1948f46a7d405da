// Package integration holds the drills. Each sets up a fleet, does to it what
// happens in service, and holds the client to its promises.
//
// Most drills run in memory and in virtual time. Those that need sockets, true
// parallelism or memcached's own behaviour run on memcached if it is installed,
// and so does at least one for each promise.
//
// With HIGHREAD_REQUIRE_MEMCACHED=1 a missing memcached is a failure, more drills
// run on it, and the slow ones run too: random faults, and a fleet that is shared
// with a released client. The flag -full also takes the runbook and the drills of
// lost hints and of lists to memcached, at full size. That takes a few minutes,
// and a machine that is otherwise idle:
//
//	go test ./integration -v -full
package integration
