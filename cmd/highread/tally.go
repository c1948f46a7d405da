package main

import (
	"fmt"
	"slices"

	"github.com/highread-go/memcache/highread"
)

// tally sums up the findings of a check.
type tally struct {
	missing, differing map[highread.ServerID]int
	leftWrong          int // keys
	// atFirst is the servers' health at the first finding. A refill may end before the last.
	atFirst []highread.ServerHealth
}

// serverTally counts one server's wrong copies, repaired or not.
type serverTally struct {
	id                 highread.ServerID
	state              serverState
	refilling          bool
	missing, differing int
}

func newTally() *tally {
	return &tally{missing: map[highread.ServerID]int{}, differing: map[highread.ServerID]int{}}
}

func (t *tally) add(f *highread.Finding) {
	for _, server := range f.Missing {
		t.missing[server]++
	}
	for _, server := range f.Differing {
		t.differing[server]++
	}
	if len(f.Missing)+len(f.Differing) > 0 && !f.Repaired {
		t.leftWrong++
	}
}

func (t *tally) byServer(health []highread.ServerHealth) (servers []serverTally) {
	for _, h := range health {
		wasRefilling := slices.ContainsFunc(t.atFirst, func(was highread.ServerHealth) bool { return was.Server == h.Server && was.Refilling })
		s := serverTally{
			id: h.Server, refilling: h.Refilling || wasRefilling,
			state: stateUp, missing: t.missing[h.Server], differing: t.differing[h.Server],
		}
		switch {
		case h.Type == highread.ClusterOff:
			continue
		case !h.Up:
			s.state = stateDown
		case h.NeedsCleaning:
			s.state = stateDirty
		}
		servers = append(servers, s)
	}
	return servers
}

func (s serverTally) noteworthy() bool { return s.state != stateUp || s.missing+s.differing > 0 }

func tallyRows(servers []serverTally) [][]string {
	rows := [][]string{{"SERVER", "STATE", "MISSING", "DIFFERING"}}
	for _, s := range servers {
		row := []string{s.id.String(), string(s.state), fmt.Sprint(s.missing), fmt.Sprint(s.differing)}
		if s.state == stateDown {
			row[2], row[3] = "-", "-"
		}
		rows = append(rows, row)
	}
	return rows
}

// advise says what the counts mean, and ends with the one thing to do next.
func (t *tally) advise(servers []serverTally, repaired bool) (lines []string) {
	some := func(is func(serverTally) bool) bool { return slices.ContainsFunc(servers, is) }
	for _, s := range servers {
		if s.state == stateDirty {
			lines = append(lines, fmt.Sprintf("%v needs cleaning, so some or all of its copies were not compared", s.id))
		} else if s.state == stateUp && s.refilling && s.missing > 0 && !repaired {
			lines = append(lines, fmt.Sprintf("%v was being refilled, so it may have its missing copies by now", s.id))
		}
	}
	var next string
	switch {
	case !some(func(s serverTally) bool { return s.state != stateDown }):
		return nil
	case some(func(s serverTally) bool { return s.state == stateDown }):
		next = `start the servers that are down, run "highread status --wait", and check again`
	case some(func(s serverTally) bool { return s.state == stateDirty || s.refilling && t.leftWrong > 0 }):
		next = `run "highread status --wait", which cleans and refills the servers, and check again`
	case t.leftWrong == 0:
		return lines
	case repaired:
		next = `run "highread check --repair" again; a key that is being written may need a second try`
	case len(t.differing) > 0:
		next = `run "highread check --repair", since a copy that differs can be read`
	default:
		next = `run "highread check --repair", unless the servers are full: those evict copies, and reads use the others`
	}
	return append(lines, "next, "+next)
}
