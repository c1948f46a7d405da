// Package gomemcache lets code written for github.com/bradfitz/gomemcache use
// highread, and moves a running service over with no cold cache.
//
// [Client] and [Migration] both have every method of *memcache.Client. They take
// and return its *memcache.Item, and return its sentinel errors unwrapped, so
// that == works. Client is the adapter. Migration wraps the old client and the
// new one while the move lasts. docs/migrating.md gives the steps, and lists
// what differs from gomemcache.
//
// # Why a migration serves no stale value
//
// "Old" is the gomemcache client's servers, and "new" is highread's. Once a write
// has returned nil, no process in the same stage or a neighbouring one reads what
// it replaced. Three rules see to that.
//
//  1. Every write reaches both sides in every stage: as a value if the stage
//     stores there, and otherwise as a delete. So neither side keeps a value that
//     a neighbour, or a later rollback, must not read.
//  2. Old is written first.
//  3. A value gets from old to new in one way only: take a lease on the key in
//     new, or its token if it is there; then read old; then store on condition
//     that the lease or token still holds.
//
// The races are these.
//
// A fill against a write. If the fill read old before the write changed it, then
// it took its lease earlier still. The write reaches new later, and either spoils
// the lease or replaces what the fill stored. However long the fill is held up,
// it cannot store afterwards.
//
// Two writes. Old puts them in order. Each writer copies what old has by then,
// not what it wrote, so new never goes back to an earlier value. A writer whose
// token is spoilt tries again, until it has seen new change twice: the second
// change was made with a token taken after the first, and so after its write.
//
// A write at [NewOnly] against a process at [ReadNew]. The write deletes from old
// first, so a later fill finds nothing, and an earlier one is the first race. It
// deletes from old again afterwards, in case the neighbour stored there meanwhile.
//
// Counters, Add and CompareAndSwap. Old decides them up to ReadNew, and new at
// NewOnly. A key that NewOnly has written is no longer in old, and for such a key
// new decides at ReadNew too. So two processes disagree on who decides only at
// the instant when a key changes sides.
//
// # Expiry
//
// A copy gets the expiry that [MigrationConfig.OldServers] gives for its original,
// or else the one that its writer gave. If there is neither, the copy is a guess: it
// gets [MigrationConfig.FillTTL], and a note beside it. Old goes on deciding Add and
// the counters for a guess, even at NewOnly, and a call that finds the original
// gone deletes the guess. Reads make that check only for numbers.
//
// # Where that ends
//
//   - While ReadNew and NewOnly run side by side, simultaneous conditional writes
//     to a key that is changing sides can both win, or lose the key. It changes
//     sides at its first write at NewOnly, and back at a Set or Add at ReadNew.
//   - A swap of an item that was read from new misses a change that was undone, if
//     both of those writes have reached old and neither has yet reached new.
//   - A write that returns an error, or whose process dies, may have reached
//     one side only.
//   - At [OldOnly] and NewOnly, a failure to delete from the side that is not in
//     use is logged and not returned. Flush that side before it is read again.
//   - A plain *memcache.Client breaks rule 1, so it may run only beside OldOnly.
//     Likewise a plain Client may run only beside NewOnly.
package gomemcache
