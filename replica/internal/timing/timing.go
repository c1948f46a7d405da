// Package timing has the durations on which clients rely on each other, and the
// inequalities that make them safe. A change that breaks one does not compile.
package timing

import "time"

// Every client learns of a hint within a second.
const (
	// Fresh is how long calls may rely on a poll, from its start.
	Fresh = 950 * time.Millisecond
	// Poll is the interval between two polls of every server.
	Poll = 300 * time.Millisecond
	// Silence is how long a poll waits for a server that says nothing.
	Silence = 400 * time.Millisecond
	// InReach is how long a server counts as in reach after the start of a poll that it answered.
	InReach = Fresh + Silence
	// Watched is the longest time from a client's last poll of a server to that server's end,
	// if the client is to say that it saw it go. Marks that were made in between can be lost.
	Watched = InReach + Poll/2
	// Status is how often a status is read when nothing says that it has changed, which keeps it from being evicted.
	Status = 10 * time.Second

	_ = uint(time.Second - Fresh)    // the promise
	_ = uint(Fresh - Poll - Silence) // a busy client's poll ends before the last one is too old
)

// A hint is not settled while its write may still land.
const (
	// Settle is how long a hint stands, with its server answering, before it is
	// acted on. By then a write that timed out has landed, if it ever will.
	Settle = time.Second
	// Lead is how far a hint may run ahead of its write. A write that takes
	// longer records the hint again when it is done.
	Lead = Settle / 2
	// Renew is how long a backlog's record may keep its ordinal while keys are added.
	// Older releases trim it Settle after that, and the last key's write takes Lead.
	Renew = Settle - Lead
	// ClockSlack is how far two clients' estimates of a server's clock can differ.
	ClockSlack = time.Second
	// Unsettled is how long a hint lasts at most, while some client reaches its server and has little else to settle.
	Unsettled = 2*Poll + Settle + ClockSlack + Fresh
	// Overdue is when hints about a server that is down move to a backlog, and
	// Hidden is how long hints may be out of a client's reach before they count as lost.
	Overdue = 4 * time.Second
	Hidden  = 5 * time.Second

	_ = uint(Overdue - Unsettled) // a brief fault makes no backlog
	_ = uint(Hidden - Unsettled)  // one client's bad links do not have a server walked
)

// One client at a time works on a round.
const (
	// Lease is how long a round is left to a client that has stopped working on it.
	Lease      = 3 * time.Second
	LeaseRenew = Lease / 4
	// WalkPause follows a few walks in a row. LongWalkPause is for walks that hints call for, so that
	// a client whose link stays bad cannot keep a server listing its keys, and for those that keep failing.
	WalkPause     = 5 * time.Second
	LongWalkPause = 30 * time.Second
	// Wait is how long a doubted key waits for its other copies before it is judged without them.
	Wait = 30 * time.Second

	_ = uint(Lease - 2*LeaseRenew - ClockSlack) // one renewal may be late
)

// A list of servers is in use while its clients touch its item.
const (
	ListRenew = time.Second
	ListInUse = 5 * time.Second
	// ListLeaving is how long a client's own last list is held against every key.
	ListLeaving = 2 * ListInUse

	_ = uint(ListInUse - 2*(ListRenew+Poll) - ClockSlack) // a touch, and the look at it, may each be a poll late
)

// Backoff is capped for a server that somebody is waiting for.
const (
	// UrgentProbe is for one that has hints waiting, or may hold some that no other does.
	UrgentProbe = 3 * time.Second
	// WriterProbe is for one that this client is missing, which can keep it out of reads for all.
	WriterProbe = time.Second

	_ = uint(Hidden - UrgentProbe - Poll) // a holder that is back is found before its hints are given up
)
