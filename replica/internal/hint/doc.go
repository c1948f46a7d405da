// Package hint records which keys a server may be wrong about. It does no I/O.
//
// A [Journal] is the stored form: one item on each server, holding hints about
// any server. A [Table] is what one client knows about one server.
package hint
