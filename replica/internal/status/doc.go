// Package status is the records that let a client trust a server, and the rules
// for reading them. It does no I/O.
//
// A journal lists what a server is wrong about, but a journal can be evicted or
// lost in a restart. So each server also holds a [Status], which says what the
// other servers' journals were when it was last known to be right, and which
// lists of servers have been in use. [Review] compares that with the present.
// A [Round] is the stored progress of putting one server right.
//
// All three, and [List], are format version 2 in docs/contributing/formats.md.
package status
