// Package handoff keeps a client from believing a server that missed a write.
// The rest of the engine asks it three things:
//
//   - [Handoff.Record]: this server has missed a write of this key.
//   - [Handoff.Standings]: may these copies of this key be believed?
//   - [Handoff.Ready]: wait until the answer to that is less than a second old.
//
// It rests on three rules.
//
//  1. Trust needs evidence. A hint goes in the journals of the servers that took
//     the write (record.go), or past their limit in a backlog (spill.go). Clients
//     poll the journals (poll.go). A journal can be lost,
//     so each server's status says which journals it has been checked against, and
//     under which lists of servers. If that no longer holds, it is doubted
//     (review.go, finding.go, status.go).
//  2. One client does the work. Whoever holds the lease on a server's round puts
//     that server right, and stores its progress there (turn.go, settle.go).
//     The others forget a hint when it leaves the journal. A server that has come
//     back empty is refilled in the same way (refill.go).
//  3. Doubt is settled by comparing. A doubted item stays if it equals a trusted
//     copy, and only goes if it differs. The comparing is the [Settler]'s.
package handoff
