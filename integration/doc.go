// Package integration holds the drills that hold the client to its promises on
// real memcached. Where that is not installed they run in memory, in virtual
// time, unless HIGHREAD_REQUIRE_MEMCACHED=1 makes its absence a failure.
package integration
