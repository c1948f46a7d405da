package status

import (
	"cmp"
	"slices"

	"github.com/highread-go/memcache/replica/internal/hint"
)

// unwitnessed returns the doubt for a server whose marks may all have been lost. Any server that has
// kept its status or its journal is a witness that there were none. A server with no status is judged by the others'.
func (r *review) unwitnessed(s *Seen) (doubt hint.Doubt) {
	if s.Status != nil {
		return r.unwitnessedSince(s, s.Status)
	}
	for _, other := range r.inReach {
		if other.Status != nil && !s.Empty {
			doubt = max(doubt, min(r.unwitnessedSince(s, other.Status), r.unsure(s)))
		}
	}
	return doubt
}

func (r *review) unwitnessedSince(s *Seen, then *Status) hint.Doubt {
	var (
		witness   [2]bool // by cluster
		restarted [2]int
	)
	evicted, unseen, far := false, false, s.Side
	for _, was := range then.Peers {
		peer := r.byName[was.Name]
		if peer == nil || peer == s {
			continue
		} else if peer.Side != s.Side {
			far = peer.Side
		}
		switch {
		case !peer.InReach:
		case peer.lasted(was):
			witness[peer.Side] = true
		case peer.Run == was.Run && !peer.Empty:
			evicted = true
		case !peer.seenToGo(was):
			// One client's broken link can excuse a peer, so it takes an excuse for each.
			restarted[peer.Side]++
			unseen = unseen || !was.Excused
		}
	}
	switch {
	case evicted && !witness[far]: // a writer may have reached only servers that have forgotten, and they still have its values
		return r.unsure(s)
	case unseen && restarted[0]+restarted[1] == len(r.Servers)-1 && min(restarted[0], restarted[1]) > 0: // one cluster that restarts must not empty the other
		return hint.Missed
	}
	return hint.None
}

// lasted reports whether a server still has one of the records that it had.
func (s *Seen) lasted(was Peer) bool {
	return s.Epoch == was.Epoch || s.Status != nil && s.Status.ID == was.ID
}

// awaitsWitness reports whether only servers that went out of reach unseen could still be witnesses for s.
// Its peers then stay as they were, or those that have restarted would pass for witnesses.
func (r *review) awaitsWitness(s *Seen) (awaits bool) {
	if s.Status == nil {
		return false
	}
	for _, was := range s.Status.Peers {
		switch peer := r.byName[was.Name]; {
		case peer == nil || peer == s:
		case !peer.InReach:
			awaits = awaits || !peer.excused(was)
		case peer.lasted(was) || peer.excused(was):
			return false
		}
	}
	return awaits
}

// unsure spares a server that cannot be listed, since its doubt would never end.
func (r *review) unsure(s *Seen) hint.Doubt {
	if s.Unlisted {
		return hint.None
	}
	return hint.Unsure
}

// seenToGo reports whether this client, or one that has passed on its marks to the server's new status, watched it until it went.
func (s *Seen) seenToGo(was Peer) bool {
	return was.ID != 0 && (was.ID == s.SeenToGo || s.InReach && s.Status != nil && was.ID == s.Status.Succeeds)
}

// excused reports whether any client watched a server until it went.
func (s *Seen) excused(was Peer) bool {
	if !s.InReach && was.ID == 0 && s.Status != nil && s.lasted(was) { // it got its status after its journal
		was.ID = s.Status.ID
	}
	return was.Excused || s.seenToGo(was)
}

// contested reports whether other clients have been reaching another process
// under the server's name. Their writes have then passed this one by.
func (r *review) contested(s *Seen) bool {
	if !s.WasKnown || s.Run == 0 || s.Epoch == 0 {
		return false
	}
	disagree := false
	for _, other := range r.inReach {
		was, named := other.Status.peer(s.Name)
		if !named || other == s {
			continue
		} else if was.Epoch == s.Epoch || was.Run == s.Run || s.Status != nil && was.ID == s.Status.ID {
			return false
		}
		// A server that was away all along has nothing to say of this one, nor has one that keeps its old peers.
		_, met := s.Status.peer(other.Name)
		disagree = disagree || met && !r.awaitsWitness(other)
	}
	return disagree
}

func (r *review) knownToOthers(s *Seen) (known bool) {
	for _, other := range r.inReach {
		if other == s {
			continue
		} else if known = other.Status.Knows(s.Name, s.Status); !known {
			break
		}
	}
	return known
}

// joinsEmpty reports whether a server with no status has come to a fleet that was in use
// without it. If others know this very process, as filled, it has only evicted its status.
func (r *review) joinsEmpty(s *Seen) bool {
	filled := func(other *Seen) bool {
		was, known := other.Status.peer(s.Name)
		return known && was.Run == s.Run && !was.Unfilled
	}
	inUse := s.Empty && s.SeenToGo != 0 || r.some(func(other *Seen) bool {
		return other.Status != nil && (other.Status.Known || other.Status.Doubt != hint.None)
	})
	return s.Unfilled || inUse && (s.Empty || !r.some(filled))
}

// peers returns the servers' records as they are now. What a server that is out
// of reach had stays as it was, to be judged when that returns.
func (r *review) peers(s *Seen, old *Status, verdicts []Verdict) (peers []Peer) {
	waits := r.awaitsWitness(s) && old.Raised == s.Status.Raised
	for i := range r.Servers {
		peer := &r.Servers[i]
		was, known := old.peer(peer.Name)
		is := Peer{Name: peer.Name, Run: peer.Run, Epoch: peer.Epoch}
		switch {
		case !peer.InReach:
			continue
		case known && was.Epoch == is.Epoch:
			is.Run = was.Run // clients may differ on it, and must not take turns to say so
		case known && waits && peer != s:
			peers = append(peers, was)
			continue
		case is.Epoch == 0:
			continue
		}
		if peer.Status != nil {
			is.ID = peer.Status.ID
		}
		is.Unfilled = verdicts[i].Next.Unfilled != 0
		peers = append(peers, is)
	}
	for _, was := range old.Peers {
		switch peer := r.byName[was.Name]; {
		case peer != nil && !peer.InReach:
			was.Excused = peer.excused(was)
			peers = append(peers, was)
		case peer == nil && r.listed(old.Lists, was.Name):
			peers = append(peers, was)
		}
	}
	slices.SortFunc(peers, func(a, b Peer) int { return cmp.Compare(a.Name, b.Name) })
	return slices.CompactFunc(peers, func(a, b Peer) bool { return a.Name == b.Name })
}
