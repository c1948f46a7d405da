// Package integration holds the drills that hold the client to its promises on
// real memcached. They are skipped where memcached is not installed, unless
// HIGHREAD_REQUIRE_MEMCACHED=1 makes that a failure.
package integration
