// Package sidecar is the server behind "highread serve". To its clients it is one
// memcached, and it does what they ask with a highread client's public calls.
//
// Each connection has one goroutine (conn.go). It decodes the requests that have
// arrived (package wire), does them in steps (step.go), and writes the replies. A
// step is a run of requests that can go together; store.go does one request.
// Large requests and replies share a budget (memory.go), for which the sizes of values
// are learned before they are read (sizes.go).
// Nothing is queued, so a client that sends faster than the fleet can take is
// held back by its own socket, and a noreply write is done before the next command.
package sidecar
