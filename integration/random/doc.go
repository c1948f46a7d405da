// Package random holds a short random drill on real memcached. Several clients
// read and write while servers are killed, frozen, cut off and delayed, and no
// read may be stale. It covers what package sim cannot: the real server, real
// sockets and real parallelism.
package random
