// Package memserver is an in-process stand-in for memcached 1.6.18, so that
// tests run where memcached is not installed.
//
// It speaks the meta and classic text commands that the client uses, and it
// copies memcached's traps on purpose: a fake that is kinder than the real
// server hides bugs. The conformance test sends the same scripts to both and
// compares the replies.
//
// It differs from memcached in these ways:
//
//   - Base64 keys, stale items and early recaching (the meta flags b, I and R)
//     are refused with an error that says so.
//   - Pages never move between slab classes, and -e does not hand them out in
//     advance.
//   - The work of memcached's background threads takes no time, so eviction is
//     the same at every run. Flushed items leave the statistics at once, and
//     expired ones within a minute.
//   - A value takes memory once all of it has arrived, and a reply that is not
//     yet sent holds none.
//   - A metadump lists the items of one instant.
package memserver
