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
//   - Base64 keys, stale items and recache tokens (the meta flags b, I, R and
//     mg's N) are refused with an error that says so.
//   - There are no slab classes. One exact LRU list covers all items.
//   - Flushed items leave the statistics at once, not when next visited.
package memserver
