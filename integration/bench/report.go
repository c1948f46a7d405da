package main

import (
	"fmt"
	"slices"
	"strings"
	"time"
)

// A figure is one of highread's ratios to gomemcache, in each run so far.
type figure struct {
	name   string
	target float64
	ratios []float64
}

// ratioTo returns the median, over the rounds, of e's throughput divided by other's. It is zero if that did not run.
func (e *entrant) ratioTo(other *entrant) float64 {
	if len(other.rounds) == 0 {
		return 0
	}
	return median(e.rounds, func(round int, r *result) float64 { return r.rate / other.rounds[round].rate })
}

func (s *session) report(w *workload, entrants []entrant) {
	fmt.Printf("\n%-32v %7s %10s %10s %10s %10s %8s\n", w, "ratio", "ops/s", "p99", "CPU/op", "servers'", "allocs")
	for i := range entrants {
		e := &entrants[i]
		if len(e.rounds) == 0 {
			continue
		}
		ratio := e.ratioTo(&entrants[0])
		fmt.Printf("  %-30s %7.2f %10.0f %10v %10v %10v %8.1f%s\n", e.name, ratio,
			median(e.rounds, func(_ int, r *result) float64 { return r.rate }),
			median(e.rounds, func(_ int, r *result) time.Duration { return r.quantile(0.99) }).Round(time.Microsecond),
			median(e.rounds, func(_ int, r *result) time.Duration { return r.cpu }).Round(10*time.Nanosecond),
			median(e.rounds, func(_ int, r *result) time.Duration { return r.serverCPU }).Round(10*time.Nanosecond),
			median(e.rounds, func(_ int, r *result) float64 { return r.allocs }),
			e.remarks(w, ratio))
		if e.ours && ratio > 0 {
			s.record(w.String()+strings.TrimPrefix(e.name, "highread"), w.target, ratio)
		}
		if e.name == rival && w.rival > 0 {
			ratio = entrants[1].ratioTo(e)
			fmt.Printf("  %-30s %7.2f  target %v %s\n", "highread to "+rival, ratio, w.rival, verdict(ratio >= w.rival))
		}
	}
}

func verdict(met bool) string {
	if met {
		return "met"
	}
	return "MISSED"
}

func (e *entrant) remarks(w *workload, ratio float64) (text string) {
	if !e.ours || w.target == 0 || ratio == 0 {
		return ""
	}
	text = fmt.Sprintf("  target %v %s", w.target, verdict(ratio >= w.target))
	if w.sets+w.misses > 0 || w.traffic != nil {
		return text
	}
	var total uint64
	for _, n := range e.served {
		total += n
	}
	even := float64(total) / float64(len(e.served))
	return text + fmt.Sprintf("; servers' shares %.2f to %.2f of even", float64(slices.Min(e.served))/even, float64(slices.Max(e.served))/even)
}

func (s *session) record(name string, target, ratio float64) {
	i := slices.IndexFunc(s.figures, func(f figure) bool { return f.name == name })
	if i < 0 {
		i, s.figures = len(s.figures), append(s.figures, figure{name: name, target: target})
	}
	s.figures[i].ratios = append(s.figures[i].ratios, ratio)
}

func (f *figure) median() float64 {
	return median(f.ratios, func(_ int, ratio *float64) float64 { return *ratio })
}

// summarise holds each figure's worst run to its target.
func (s *session) summarise() {
	fmt.Printf("\n%-48s %7s %7s %7s\n", fmt.Sprint("Over ", *runs, " runs"), "worst", "median", "best")
	for _, f := range s.figures {
		worst := slices.Min(f.ratios)
		fmt.Printf("  %-46s %7.2f %7.2f %7.2f", f.name, worst, f.median(), slices.Max(f.ratios))
		if f.target > 0 {
			fmt.Printf("  target %v %s", f.target, verdict(worst >= f.target))
		}
		fmt.Println()
	}
}
