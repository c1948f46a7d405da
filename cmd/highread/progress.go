package main

import (
	"fmt"
	"strings"
	"sync"
	"sync/atomic"
	"time"
)

// progress shows that long work is going on. Off a terminal it draws nothing.
type progress struct {
	out   *stream
	label string
	total int64 // zero if unknown
	began time.Time
	steps atomic.Int64

	stopping, stopped chan struct{}
	mu                sync.Mutex // keeps the bar out of other output
}

// startProgress draws a bar, or only the time taken if estimate is nil.
func startProgress(out *stream, label string, estimate func() int64) *progress {
	p := &progress{out: out, label: label, began: time.Now(), stopping: make(chan struct{}), stopped: make(chan struct{})}
	if !out.terminal {
		close(p.stopped)
		return p
	}
	if estimate != nil {
		p.total = max(estimate(), 1)
	}
	p.draw()
	go func() {
		defer close(p.stopped)
		for tick := time.Tick(100 * time.Millisecond); ; {
			select {
			case <-tick:
				p.draw()
			case <-p.stopping:
				return
			}
		}
	}()
	return p
}

func (p *progress) draw() {
	p.aside(func() { p.out.printf("%s %s%v", p.label, p.bar(), time.Since(p.began).Truncate(time.Second)) })
}

func (p *progress) bar() string {
	if p.total == 0 {
		return ""
	}
	const width = 25
	steps := p.steps.Load()
	total := max(p.total, steps) // it was only an estimate
	return fmt.Sprintf("[%-*s] %d/%d ", width, strings.Repeat("=", int(steps*width/total)), steps, total)
}

func (p *progress) step() { p.steps.Add(1) }

// aside takes the bar off its line while write runs.
func (p *progress) aside(write func()) {
	const clearLine = "\r\x1b[K"
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.out.terminal {
		p.out.printf(clearLine)
	}
	write()
}

// stop removes the bar.
func (p *progress) stop() {
	close(p.stopping)
	<-p.stopped
	p.aside(func() {})
}
