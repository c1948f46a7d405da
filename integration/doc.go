// Package integration holds the drills. Each sets up a fleet, does to it what
// happens in service, and holds the client to its promises.
//
// Most drills run in memory and in virtual time. Those that need sockets, true
// parallelism or memcached's own behaviour run on memcached if it is installed,
// and so does at least one for each promise.
//
// With HIGHREAD_REQUIRE_MEMCACHED=1 a missing memcached is a failure, the
// runbook's drills run on it too, and a released client is built to share a fleet
// with. The flag -full also takes the drills of lost hints and of lists to
// memcached, at full size, which takes a few minutes:
//
//	go test ./integration -v -full
package integration
