// Package fleet holds drills of what happens to a fleet in service: caches are
// full, clients come and go, lists of servers change, and versions are mixed.
//
// The quick drills run on memcached if it is installed. The others run in memory
// and in virtual time, some with fewer keys, and not under the race detector. To
// run them all on memcached, at full size, which takes a few minutes:
//
//	go test ./integration/fleet -v -full
package fleet
