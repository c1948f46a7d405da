package status

import (
	"cmp"
	"slices"
)

// hintsMayBeLost reports whether a journal has gone that may have had hints about s.
func (r *review) hintsMayBeLost(s *Seen) bool {
	switch {
	case s.Status != nil:
		return len(r.lostJournals(s)) > 0 && !r.canSpare(s) && (r.heardOfHints(s) || r.lacksWitnesses(s))
	case s.Empty:
		return false
	case r.heardOfHints(s):
		// Hints that are there to be settled must not cost a server that cannot be walked all its keys.
		return !s.Unlisted || r.termOf(s) != 0 || !slices.Contains(r.journaled, s.Name)
	}
	return !s.Unlisted && r.lostWithTheFarCluster(s)
}

// lacksWitnesses reports whether s may have had hints that no status has heard of.
// Whoever records one tells every status that it can reach, so any that has lasted is a witness.
func (r *review) lacksWitnesses(s *Seen) bool {
	var (
		witness, lost [2]bool // by cluster
		evicted       [2]bool
	)
	for _, was := range s.Status.Peers {
		peer := r.byName[was.Name]
		if peer == nil || !peer.InReach {
			continue
		}
		switch {
		case peer == s:
		case peer.lasted(was):
			witness[peer.Side] = true
		case !r.excused(peer, was, s) && peer.Last != nil && peer.Last.ID == was.ID && peer.Last.HasHints(s.Name):
			return true
		default:
			lost[peer.Side] = true
			evicted[peer.Side] = evicted[peer.Side] || peer.Run != 0 && peer.Run == was.Run
		}
	}
	if far := 1 - s.Side; evicted[far] && !witness[far] { // a writer may have reached that cluster alone
		return true
	}
	// One cluster that restarts must not empty the other, so that is never enough.
	return !witness[0] && !witness[1] && (evicted[s.Side] || lost[0] && lost[1])
}

// lasted reports whether a server still has one of the records that it had.
func (s *Seen) lasted(was Peer) bool {
	return s.Epoch == was.Epoch || s.Status != nil && s.Status.ID == was.ID
}

// awaitsWitness reports whether only servers that are out of reach could still be witnesses for s.
func (r *review) awaitsWitness(s *Seen) (awaits bool) {
	for _, was := range s.Status.Peers {
		switch peer := r.byName[was.Name]; {
		case peer == nil || peer == s:
		case !peer.InReach:
			awaits = awaits || !r.excused(peer, was, s)
		case peer.lasted(was):
			return false
		}
	}
	return awaits
}

// lostJournals returns the peers whose journals have gone since the status of s named them, with no excuse.
func (r *review) lostJournals(s *Seen) (names []Name) {
	for _, was := range s.Status.Peers {
		if peer := r.byName[was.Name]; peer != nil && peer.InReach && peer.Epoch != was.Epoch && !r.excused(peer, was, s) {
			names = append(names, was.Name)
		}
	}
	return names
}

// canSpare reports whether only one journal has gone, and the hints about s survive in others.
// Otherwise one restart could have a busy fleet doubt every server.
func (r *review) canSpare(s *Seen) bool {
	if s.Status == nil || !s.Steady || len(r.Servers) < 4 || !r.hintsSurvive(s) {
		return false
	}
	lost := r.lostJournals(s)
	return len(lost) == 1 && lost[0] != s.Name
}

// hintsSurvive reports whether some journal has hints about s, and none can have gone with the other journals.
func (r *review) hintsSurvive(s *Seen) bool {
	return slices.Contains(r.journaled, s.Name) && !s.Unstored && !r.lostAllHolders(s)
}

// lostAllHolders reports whether enough journals have gone together to be all the other copies of some key of s.
func (r *review) lostAllHolders(s *Seen) bool {
	var others, lost [2]int // by cluster
	for i := range r.Servers {
		peer := &r.Servers[i]
		if peer == s {
			continue
		}
		others[peer.Side]++
		if was, known := s.Status.peer(peer.Name); known && !was.Excused && (!peer.InReach || peer.Epoch != was.Epoch) {
			lost[peer.Side]++
		}
	}
	near, far := s.Side, 1-s.Side
	return lost[near] >= min(others[near], 1) && lost[far] >= min(others[far], 2)
}

// excused reports whether no hint about s has gone with a peer. One that was seen to
// go may have taken hints since. So while some are heard of and cannot be found, no
// peer gains an excuse, and one that is back loses it.
func (r *review) excused(peer *Seen, was Peer, s *Seen) bool {
	if r.heardOfHints(s) && !r.hintsSurvive(s) {
		return was.Excused && s.Steady && !peer.InReach
	}
	return was.Excused && (s.Steady || !r.heardOfHints(s)) || r.seenToGo(peer, was, s)
}

// lostWithTheFarCluster reports whether s has had a status, and the other cluster
// has no memory of it either. A writer may have reached that cluster alone.
func (r *review) lostWithTheFarCluster(s *Seen) bool {
	remembers := func(other *Seen) bool {
		was, _ := other.Status.peer(s.Name)
		return was.ID != 0
	}
	return (s.Last != nil || r.some(remembers)) &&
		r.some(func(other *Seen) bool { return other.Side != s.Side }) &&
		!r.some(func(other *Seen) bool { return other.Side != s.Side && remembers(other) })
}

func (r *review) heardOfHints(s *Seen) bool {
	return s.Hinted || slices.Contains(r.journaled, s.Name) || r.some(func(other *Seen) bool { return other.Status.HasHints(s.Name) })
}

// seenToGo reports whether this client saw a peer's process end, and knows that
// no hint about s went with it: it had none, or they are in other journals.
func (r *review) seenToGo(peer *Seen, was Peer, s *Seen) bool {
	return peer.SeenToGo && peer.Last != nil && peer.Last.ID == was.ID &&
		(!peer.Last.HasHints(s.Name) || slices.Contains(peer.Kept, s.Name) && r.hintsSurvive(s))
}

// contested reports whether other clients have been reaching another process
// under the server's name. Their writes have then passed this one by.
func (r *review) contested(s *Seen) bool {
	if !s.Known || s.Run == 0 || s.Epoch == 0 {
		return false
	}
	disagree := false
	agree := r.some(func(other *Seen) bool {
		was, ok := other.Status.peer(s.Name)
		if !ok || other == s {
			return false
		}
		// A server that was away all along has nothing to say of this one, nor has one that keeps its old peers.
		_, met := s.Status.peer(other.Name)
		disagree = disagree || met && !r.awaitsWitness(other)
		return was.Epoch == s.Epoch || was.Run == s.Run || s.Status != nil && was.ID == s.Status.ID
	})
	return disagree && !agree
}

func (r *review) knownToOthers(s *Seen) bool {
	others := 0
	behind := r.some(func(other *Seen) bool {
		if other == s {
			return false
		}
		others++
		return !other.Status.Knows(s.Name, s.Status)
	})
	return others > 0 && !behind
}

// peers returns the servers' records as they are now. What a server that is out
// of reach had stays as it was, to be judged when that returns. So do the
// lost journals that only it could speak for, or their successors would pass for witnesses.
func (r *review) peers(s *Seen, next *Status) (peers []Peer) {
	var unjudged []Name
	if s.Status != nil && next.Raised == s.Status.Raised && r.awaitsWitness(s) {
		unjudged = r.lostJournals(s)
	}
	for i := range r.Servers {
		peer := &r.Servers[i]
		was, known := s.Status.peer(peer.Name)
		if peer != s && slices.Contains(unjudged, peer.Name) {
			peers = append(peers, was)
			continue
		} else if !peer.InReach || peer.Epoch == 0 {
			continue
		}
		is := Peer{Name: peer.Name, Run: peer.Run, Epoch: peer.Epoch}
		if peer.Status != nil {
			is.ID = peer.Status.ID
		}
		if known && was.Epoch == is.Epoch {
			is.Run = was.Run // clients may differ on it, and must not take turns to say so
		}
		peers = append(peers, is)
	}
	for _, was := range next.Peers {
		switch peer := r.byName[was.Name]; {
		case peer != nil && !peer.InReach:
			// A later client could not tell this from lost hints.
			was.Excused = r.excused(peer, was, s)
			peers = append(peers, was)
		case peer == nil && r.listed(next, was.Name):
			peers = append(peers, was)
		}
	}
	slices.SortFunc(peers, func(a, b Peer) int { return cmp.Compare(a.Name, b.Name) })
	return slices.CompactFunc(peers, func(a, b Peer) bool { return a.Name == b.Name })
}

// hinted returns the servers that every status should say have hints, and those
// that none should. The server's own status must have taken account of any lost
// journal. A hint is on more than one server, so one may be out of reach.
func (r *review) hinted(next []*Status) (hinted, cleared []Name) {
	for i := range r.Servers {
		s := &r.Servers[i]
		if !s.InReach || s.Status == nil {
			continue
		}
		unseen := 0
		for j := range r.Servers {
			if was, _ := s.Status.peer(r.Servers[j].Name); next[j] == nil && !was.Excused {
				unseen++
			}
		}
		accounted := slices.Equal(s.Status.Peers, next[i].Peers) && (unseen == 0 || unseen == 1 && len(next) > 3)
		if accounted && !s.Hinted && !slices.Contains(r.journaled, s.Name) {
			cleared = append(cleared, s.Name)
		}
	}
	return r.journaled, cleared
}
