// Package random holds the seeded random drill. Several clients run mixed
// commands on real memcached while servers are killed, frozen, cut off and
// delayed. Every operation is recorded, and the history is checked against the
// client's promises.
package random
