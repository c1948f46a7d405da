package highread

import (
	"context"
	"errors"
	"fmt"
	"io"
	"strings"

	"github.com/highread-go/memcache/internal/meta"
	"github.com/highread-go/memcache/internal/model"
)

// ServerStats is one server's statistics, by memcached's names for them.
type ServerStats struct {
	Server ServerID
	Values map[string]string
}

// ServerVersion is one server's version of memcached.
type ServerVersion struct {
	Server  ServerID
	Version string
}

// Stats returns the statistics of each server of alpha and beta. A subcommand,
// such as "slabs" or "settings", selects others. With an error, which names each
// server that did not answer, it still returns those that did.
func (c *Client) Stats(ctx context.Context, subcommand ...string) ([]ServerStats, error) {
	const op = "Stats"
	changes := false
	for _, word := range subcommand {
		// The last two answer in shapes of their own; Command can send them.
		if !meta.ValidKey(word) || word == "cachedump" || word == "dump" {
			return nil, c.wrap(op, fmt.Errorf("%q is not a subcommand that lists statistics", word))
		}
		changes = changes || word == "reset" || word == "detail"
	}
	answers, err := c.askAll(ctx, op, strings.Join(append([]string{"stats"}, subcommand...), " "), changes)
	stats := make([]ServerStats, len(answers))
	for i, a := range answers {
		stats[i] = ServerStats{Server: a.Server, Values: a.Stats}
	}
	return stats, err
}

// Version returns each server's version. Errors are as for Stats.
func (c *Client) Version(ctx context.Context) ([]ServerVersion, error) {
	answers, err := c.askAll(ctx, "Version", "version", false)
	versions := make([]ServerVersion, len(answers))
	for i, a := range answers {
		versions[i] = ServerVersion{Server: a.Server, Version: strings.TrimPrefix(a.Line, "VERSION ")}
	}
	return versions, err
}

// SetVerbosity sets how much every server logs, from 0 up.
func (c *Client) SetVerbosity(ctx context.Context, level uint) error {
	_, err := c.askAll(ctx, "SetVerbosity", fmt.Sprint("verbosity ", level), true)
	return err
}

// SetMemoryLimit sets every server's memory for items, until it restarts.
func (c *Client) SetMemoryLimit(ctx context.Context, megabytes uint) error {
	_, err := c.askAll(ctx, "SetMemoryLimit", fmt.Sprint("cache_memlimit ", megabytes), true)
	return err
}

func (c *Client) askAll(ctx context.Context, op, command string, changes bool) (answers []model.Answer, err error) {
	if changes {
		err = c.openForWriting()
	} else {
		err = c.open()
	}
	if err == nil {
		answers, err = c.fleet.AskAll(ctx, command)
	}
	return answers, c.wrap(op, err)
}

// Shutdown stops one server, given by its name or address. It must be run with -A.
func (c *Client) Shutdown(ctx context.Context, server string) error {
	reply, err := c.raw(ctx, server, "shutdown")
	if len(reply) > 0 {
		err = fmt.Errorf("%s refused, and may not be run with -A: %.120q", server, reply)
	} else if errors.Is(err, errHungUp) {
		err = nil
	}
	return c.wrap("Shutdown", err)
}

// Command sends one line of memcached's protocol to one server, given by its
// name or address, and returns the whole reply. It bypasses the namespace, the
// other copies and the hints, so never build the line from untrusted text. It
// uses a connection of its own, and cannot send a command that has a data block.
func (c *Client) Command(ctx context.Context, server, line string) ([]byte, error) {
	reply, err := c.raw(ctx, server, line)
	return reply, c.wrap("Command", err)
}

var errHungUp = errors.New("the server closed the connection")

func (c *Client) raw(ctx context.Context, server, line string) ([]byte, error) {
	if err := c.openForWriting(); err != nil {
		return nil, err
	}
	switch verb, _, _ := strings.Cut(strings.TrimSpace(line), " "); verb {
	case "", "mn", "ms", "set", "add", "replace", "append", "prepend", "cas":
		return nil, fmt.Errorf("the command %q cannot be sent this way", verb)
	}
	if strings.ContainsAny(line, "\r\n") {
		return nil, errors.New("a command is one line")
	}
	c.roster.mu.Lock()
	m, err := c.roster.find(server, Alpha, Beta, Gutter)
	c.roster.mu.Unlock()
	if err != nil {
		return nil, err
	}
	reply, err := c.fleet.Raw(ctx, m, line)
	if errors.Is(err, io.EOF) {
		err = fmt.Errorf("%v: %w", m.ID, errHungUp)
	}
	return reply, err
}

// ResetConnections closes every connection once it has answered what it was
// asked. No call fails for it; the next ones dial, and resolve names, again.
func (c *Client) ResetConnections() {
	for _, f := range c.fleets() {
		f.ResetConnections()
	}
}
