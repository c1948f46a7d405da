// Package pipe is the pipelined connection to one server. It knows nothing of
// copies or clusters.
//
// A [Link] dials when it is first used, and again after a failure. Callers
// encode requests into the connection's buffer and wait on a [Group]. A writer
// goroutine sends whatever has gathered in one system call, and a reader
// goroutine hands out the replies in order. Nothing of a caller's is kept, so
// a caller may stop waiting at any time without harm to the connection.
//
// Large values go over a second link, as long as that can connect; see [Link.Spare].
// While a client is very busy its links send together; see [Convoy].
// A caller that has the client to itself does its own I/O instead; see [Group.Alone].
//
// There is no timer per request. One watchdog per connection closes it when
// the oldest request times out, and before that wakes callers who asked to
// hear that their request is slow. Time in which a reply's bytes are arriving
// counts towards neither.
package pipe
