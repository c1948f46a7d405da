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
//
// Each file uses only those above it:
//
//	options, call            the errors and settings; one request and its reply
//	socket_*, reset          what is done to the socket itself
//	wire, greet, dial        a connection that takes one command at a time
//	queue, pace              what is still to be answered; how quickly answers have come
//	convoy, starve           when to send; how to wait in a program that is short of processors
//	conn                     the state of a pipelined connection, and its failure
//	progress, redial         a reply that is slow to arrive; a connection that is forgotten
//	watchdog                 timeouts
//	write, read, alone       the two goroutines, and a caller in their place
//	send                     queueing a request, and dialling for it
//	group, link              what callers use
package pipe
