package main

import (
	"sync"
	"sync/atomic"
	"time"

	"github.com/schollz/progressbar/v3"
)

// progress shows that long work is going on. Off a terminal it draws nothing.
type progress struct {
	steps   atomic.Int64
	stopped chan struct{}
	drawer  sync.WaitGroup

	mu  sync.Mutex // keeps the bar out of other output
	bar *progressbar.ProgressBar
}

// startProgress draws a bar, or a spinner if estimate is nil.
func startProgress(out *stream, label string, estimate func() int64) *progress {
	p := &progress{stopped: make(chan struct{})}
	if !out.terminal {
		return p
	}
	total := int64(-1)
	options := []progressbar.Option{
		progressbar.OptionSetWriter(out), progressbar.OptionSetDescription(label), progressbar.OptionSetWidth(25),
		progressbar.OptionSetSpinnerChangeInterval(0), // or it draws from a goroutine of its own
		progressbar.OptionSetRenderBlankState(true),
	}
	if estimate != nil {
		total, options = max(estimate(), 1), append(options, progressbar.OptionShowCount())
	}
	p.bar = progressbar.NewOptions64(total, options...)
	p.drawer.Go(func() {
		for tick := time.Tick(100 * time.Millisecond); ; {
			select {
			case <-tick:
				p.draw(total < 0)
			case <-p.stopped:
				return
			}
		}
	})
	return p
}

// draw ignores errors: a bar that cannot be drawn is no reason to stop the work.
func (p *progress) draw(spinner bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if spinner {
		_ = p.bar.Add(1)
		return
	}
	steps := p.steps.Load()
	if steps >= p.bar.GetMax64() { // a bar that has been full is never drawn again
		p.bar.ChangeMax64(steps + 1)
	}
	_ = p.bar.Set64(steps)
}

func (p *progress) step() { p.steps.Add(1) }

// aside takes the bar off its line while write runs.
func (p *progress) aside(write func()) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.bar != nil {
		_ = p.bar.Clear()
	}
	write()
}

// stop removes the bar.
func (p *progress) stop() {
	close(p.stopped)
	p.drawer.Wait()
	if p.bar != nil {
		_ = p.bar.Clear()
	}
}
