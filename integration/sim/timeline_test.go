package sim_test

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/highread-go/memcache/internal/keys"
)

// A line is one event of a timeline.
type line struct {
	at   time.Duration
	text string
}

func stamp(at time.Duration) string { return fmt.Sprintf("%.6f", at.Seconds()) }

// timeline tells what happened to a problem's key. The short form has only the
// calls that show the problem, the faults, and the messages that changed a copy.
func (r *run) timeline(p problem, full bool) string {
	var lines []line
	add := func(at time.Duration, format string, args ...any) {
		if p.overlaps(span{at, at}) {
			lines = append(lines, line{at, fmt.Sprintf(format, args...)})
		}
	}
	copies := p.calls[0].copies
	isCopy := func(s *server) bool { return slices.Contains(copies, s) }
	involved := func(c *client) bool {
		return full || slices.ContainsFunc(p.calls, func(shown *call) bool { return shown.client == c })
	}
	for _, f := range r.faults {
		if p.overlaps(span{f.from, f.to + grace}) && slices.ContainsFunc(f.servers, isCopy) &&
			(f.harm != evicts || f.record == keys.Journal || f.record == keys.Status) && (full || f.harm != 0 && slices.ContainsFunc(r.clients, func(c *client) bool { return involved(c) && f.strikes(c) })) {
			lines = append(lines, line{f.from, fmt.Sprintf("! %v, until %s", f, stamp(f.to))})
		}
	}
	for _, s := range copies {
		for _, d := range slices.Concat(r.doubts[s], r.hints[place{s, p.key.name}]) {
			if last := p.calls[len(p.calls)-1]; full || r.mayKnow(&call{span: span{p.to, p.to}, client: last.client}, d, nil) {
				lines = append(lines, line{d.from, fmt.Sprintf("? %v %s, until %s", d.holder, d.says(s), stamp(min(d.to, r.endedAt)))})
			}
		}
		for _, at := range s.evictions[namespace+p.key.name] {
			add(at, "! %v evicts it", s)
		}
	}
	for _, c := range r.clients {
		for _, o := range c.outages {
			if involved(c) && isCopy(o.server) && p.overlaps(o.span) && o.from < c.ended {
				lines = append(lines, line{o.from, fmt.Sprintf("! %v has %v down, until %s", c, o.server, stamp(min(o.to, c.ended)))})
			}
		}
		if involved(c) && c.crashed {
			add(c.ended, "! %v crashes", c)
		} else if involved(c) {
			add(c.ended, "! %v exits", c)
		}
	}
	for _, c := range p.key.calls {
		if mark := " "; full || slices.Contains(p.calls, c) {
			if slices.Contains(p.calls, c) {
				mark = "*"
			}
			add(c.from, "%s %v %s %s ...", mark, c.client, c.op, c.value)
			add(c.to, "%s %v", mark, c)
		}
	}
	for _, m := range r.messages {
		if !full && len(p.calls) > 2 && m.at <= p.calls[0].to && m.at < p.calls[1].from {
			continue // the first call only sets the scene
		}
		if p.overlaps(span{m.at, m.at}) && m.concerns(p.key.name, full) && (full || m.changed() || p.calls[len(p.calls)-1].sent(m)) {
			add(m.at, "      %v", m)
		}
	}
	slices.SortStableFunc(lines, func(a, b line) int { return cmp.Compare(a.at, b.at) })
	return fmt.Sprintf("  %s is on %v\n%s", p.key.name, copies, format(lines, full))
}

// concerns reports whether a message names a key, as a hint does too. With
// anyChange, so does every change to a record of the client's own.
func (m message) concerns(key string, anyChange bool) bool {
	return strings.Contains(m.request, key) || strings.HasPrefix(m.request, "flush_all") ||
		anyChange && (strings.Contains(m.reply, key) || m.changed() && strings.Contains(m.request, "~hr~"))
}

func (m message) changed() bool {
	return !strings.HasPrefix(m.request, "mg ") && (strings.HasPrefix(m.reply, "HD") || strings.HasPrefix(m.reply, "VA ") || strings.HasPrefix(m.reply, "OK"))
}

func (c *call) sent(m message) bool { return m.client == c.client.name && c.overlaps(span{m.at, m.at}) }

func format(lines []line, full bool) string {
	const ends = 25
	var text strings.Builder
	for i, l := range lines {
		if full || i < ends || i >= len(lines)-ends {
			fmt.Fprintf(&text, "  %10s %s\n", stamp(l.at), l.text)
		} else if i == ends {
			fmt.Fprintf(&text, "  %10s (%d lines)\n", "...", len(lines)-2*ends)
		}
	}
	return text.String()
}
