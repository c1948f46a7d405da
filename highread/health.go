package highread

import (
	"cmp"
	"time"

	"github.com/highread-go/memcache/internal/model"
)

// ServerHealth is one client's view of one server. The counters run from when
// the server was added.
type ServerHealth struct {
	Server ServerID
	// Type is its cluster's type, and Mode its own.
	Type ClusterType
	Mode ServerMode

	// Up is whether the server is in use. One that has not been tried yet is up.
	Up bool
	// Err is why it is down.
	Err error
	// DownSince is when this client found it down. It is zero while it is up, or set down by the operator.
	DownSince time.Time
	// Backoff is the current pause between probes, and RetryIn is what is left of it.
	Backoff, RetryIn time.Duration

	// Connections is the number of open connections.
	Connections int
	// Latency is how long it has lately taken to answer.
	Latency time.Duration
	// Errors counts connections that failed, dials included.
	Errors uint64
	// Hedges counts reads that it was slow to answer, and that were also sent elsewhere.
	Hedges uint64
	// Repairs counts copies that were refilled or corrected on it.
	Repairs uint64
	// Compared counts the sampled reads for which its copy was compared with the
	// others, and Differed those in which it held another value than the first.
	Compared, Differed uint64

	// PendingHints is the number of keys that it is known to be wrong about, and is not read for.
	PendingHints int
	// NeedsCleaning is set while it may be wrong about more keys than PendingHints counts.
	// It is not read for those until they have been compared with their other copies.
	NeedsCleaning bool
	// CleaningErr says why that is impossible or keeps failing, and what the operator can do.
	CleaningErr error

	// Refilling is set while it may lack keys that their other copies have, as after
	// a restart. One client copies them to it. Refilled is the share that is done, from 0 to 1.
	Refilling bool
	Refilled  float64
	// RefillErr says why that is impossible or keeps failing.
	RefillErr error

	// SameAs is an earlier server that is the same process under another name.
	// The two count as one copy. It is zero if there is none.
	SameAs ServerID
	// OtherLists says how the lists of servers that other clients are using differ
	// from this client's. It is empty if they all agree. See Client.Lists.
	OtherLists string
}

// Health returns a snapshot of every server: alpha's, beta's, then the gutter's.
// It contacts none of them. In JSON, its errors appear as their text.
func (c *Client) Health() []ServerHealth {
	_ = c.open() // to list new registrations; a closed client still has a last state
	r := &c.roster
	r.mu.Lock()
	defer r.mu.Unlock()
	live := map[ServerID]model.Status{}
	for _, f := range c.fleets() {
		for _, status := range f.Status() {
			live[status.Server] = status
		}
	}
	var all []ServerHealth
	for _, m := range r.members(Alpha, Beta, Gutter) {
		s := live[m.ID]
		all = append(all, ServerHealth{
			Server: m.ID, Type: cmp.Or(r.types[m.ID.Cluster], ClusterNormal), Mode: cmp.Or(r.modes[m.Name], ServerActive),
			Up: s.Up, Err: withText(s.Err), Backoff: s.Backoff, RetryIn: s.RetryIn,
			Connections: s.Connections, Latency: s.Latency, Errors: s.Errors, Hedges: s.Hedges, Repairs: s.Repairs,
			PendingHints: s.PendingHints, NeedsCleaning: s.NeedsCleaning, CleaningErr: withText(s.CleaningFailed), SameAs: s.SameAs,
			Compared: s.Compared, Differed: s.Differed, OtherLists: s.OtherLists, DownSince: s.DownSince,
			Refilling: s.Refilling, Refilled: s.Refilled, RefillErr: withText(s.RefillFailed),
		})
	}
	return all
}

// textError is an error in a report. Package json would write most errors as {}.
type textError struct{ error }

func (e textError) Unwrap() error                { return e.error }
func (e textError) MarshalText() ([]byte, error) { return []byte(e.Error()), nil }

func withText(err error) error {
	if err == nil {
		return nil
	}
	return textError{err}
}

// ServerList is a list of servers that clients have announced.
type ServerList struct {
	// ID is the same for lists that place keys alike.
	ID string
	// Alpha and Beta are the servers' names, each with its weight unless that is 1.
	Alpha, Beta []string
	// Own is set for this client's list. InUse is set if some client has used it in
	// the last few seconds, and Tool if only clients with Config.Tool have.
	Own, InUse, Tool bool
	// Difference says how it differs from this client's, as in "lacks beta c3:11211".
	Difference string
}

// Lists returns the lists of servers that clients of this namespace have announced,
// as of this client's last call. Its own comes first, if it is one of them. A list
// is dropped soon after its last client has gone. Lists contacts no server.
func (c *Client) Lists() []ServerList {
	var all []ServerList
	for _, list := range c.fleet.Lists() {
		all = append(all, ServerList(list))
	}
	return all
}
