// Package replica keeps the copies of each key: it rotates reads over them, fans
// writes out to them, repairs them, and doubts the ones that miss a write.
//
// It is the engine of package highread, which is what programs import. Its
// methods take internal types, so no other module can use them.
//
// A [Fleet] only builds the parts and forwards to them. Each of these imports
// only those below it:
//
//	sweep    work on every key of a server: check, warm, flush
//	read     choosing a copy, hedging, batches
//	write    set, delete, touch, conditional writes, repair
//	handoff  missed writes, by way of the next five: may this copy be believed
//	settle   rounds, which put a server right and refill it
//	record   getting hints into journals and backlogs
//	watch    polling and reviews
//	lists    which lists of servers are in use
//	peers    each server's journal and status, as the client reads and changes them
//	backlog  the missed keys that are too many for a journal
//	status   the records that let a client trust a server, and the judge
//	hint     the journal, and what a server is wrong about
//	layout   which servers there are, and a key's copies
//	server   one server: connections, health, identity, listing
//	env      the settings and the lifetime that they all share
//	timing   the durations on which clients rely on each other
package replica
