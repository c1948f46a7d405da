package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"time"

	"github.com/highread-go/memcache/highread"
)

type statusCommand struct {
	Watch    bool          `short:"w" help:"Repeat until interrupted."`
	Interval time.Duration `default:"2s" help:"The pause between repeats."`
	JSON     bool          `name:"json" help:"Print one line of JSON in place of each table."`
}

// Validate is called by kong.
func (s *statusCommand) Validate() error {
	if s.Interval <= 0 {
		return errors.New("--interval must be above zero")
	}
	return nil
}

func (s *statusCommand) Run(ctx context.Context, con *console, fleet *fleetFlags) error {
	client, err := fleet.client(con, readOnly)
	if err != nil {
		return err
	}
	defer client.Close()
	if s.Watch {
		return s.watch(ctx, con.out, client)
	}
	now, failure := takeSnapshot(ctx, client)
	if ctx.Err() != nil {
		return ctx.Err()
	}
	switch err := s.print(con.out, &now); {
	case err != nil:
		return err
	case errors.Is(failure, highread.ErrUnavailable):
		return errors.New("no server answered")
	case !now.Healthy:
		return errNo
	}
	return nil
}

// watch treats an interrupt as success, since there is no other way to end it.
func (s *statusCommand) watch(ctx context.Context, out *stream, client *highread.Client) error {
	const clearScreen = "\x1b[H\x1b[2J"
	for {
		now, _ := takeSnapshot(ctx, client) // it shows who failed
		if ctx.Err() != nil {
			return nil
		}
		if !s.JSON {
			if out.terminal {
				out.printf(clearScreen)
			}
			out.printf("%s\n", now.Time.Format(time.DateTime))
		}
		if err := s.print(out, &now); err != nil {
			return err
		}
		select {
		case <-time.After(s.Interval):
		case <-ctx.Done():
			return nil
		}
	}
}

func (s *statusCommand) print(out *stream, now *snapshot) error {
	if s.JSON {
		encoded, err := json.Marshal(now)
		if err != nil {
			return err
		}
		out.printf("%s\n", escapeJSON(string(encoded)))
		return out.err
	}
	rows := [][]string{{"SERVER", "TYPE", "STATE", "HINTS", "VERSION", "UPTIME", "ITEMS", "MEMORY", "EVICTIONS", "CONNS"}}
	for _, server := range now.Servers {
		row := []string{server.id.String(), string(server.Type), string(server.State), fmt.Sprint(server.PendingHints)}
		rows = append(rows, append(row, figureCells(server.Stats)...))
	}
	out.table(rows)
	for _, server := range now.Servers {
		if server.Error != "" {
			out.printf("%s\n", out.text(fmt.Sprintf("%v: %s", server.id, server.Error)))
		}
	}
	return out.err
}

func figureCells(f *figures) []string {
	if f == nil {
		return []string{"-", "-", "-", "-", "-", "-"}
	}
	const mib = 1 << 20
	return []string{
		f.Version, (time.Duration(f.UptimeSeconds) * time.Second).String(), fmt.Sprint(f.Items),
		fmt.Sprintf("%.1f/%d MiB", float64(f.Bytes)/mib, f.LimitBytes/mib),
		fmt.Sprint(f.Evictions), fmt.Sprint(f.Connections),
	}
}
