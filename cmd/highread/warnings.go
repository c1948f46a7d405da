package main

import (
	"context"
	"fmt"
	"log/slog"
	"strings"

	"github.com/highread-go/memcache/internal/mistake"
)

// warningHandler prints a client's warnings about its configuration. It drops
// changes of state, which each command reports in its own way.
type warningHandler struct{ con *console }

func (warningHandler) Enabled(ctx context.Context, _ slog.Level) bool { return mistake.IsWarning(ctx) }

func (h warningHandler) Handle(_ context.Context, record slog.Record) error {
	var details []string
	for attr := range record.Attrs {
		details = append(details, fmt.Sprintf("%s: %v", attr.Key, attr.Value))
	}
	if len(details) > 0 {
		record.Message += " (" + strings.Join(details, ", ") + ")"
	}
	h.con.warn("warning: %s", record.Message)
	return nil
}

// WithAttrs and WithGroup have nothing to keep, since the command's client has no name.
func (h warningHandler) WithAttrs([]slog.Attr) slog.Handler { return h }
func (h warningHandler) WithGroup(string) slog.Handler      { return h }
