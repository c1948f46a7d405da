//go:build go1.25

package integration_test

import (
	"log/slog"
	"strings"
	"sync"

	"github.com/highread-go/memcache/highread"
)

// logbook collects a client's log.
type logbook struct {
	mu   sync.Mutex
	text strings.Builder
}

func (l *logbook) install(c *highread.Config) { c.Logger = slog.New(slog.NewTextHandler(l, nil)) }

func (l *logbook) Write(p []byte) (int, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.text.Write(p)
}

func (l *logbook) count(text string) int {
	l.mu.Lock()
	defer l.mu.Unlock()
	return strings.Count(l.text.String(), text)
}
