// Package peers reads and changes each server's journal and status, and keeps what
// the client knows of them. It decides nothing, and starts no work of its own.
//
// A [Peer] is one server. What it held when it was last read is an immutable [Records],
// the hints about it are in its table, and the doubt about all its keys is its [Trust].
// A [Roster] is the peers of one list of servers, and the [Fleet] has the present roster.
package peers
