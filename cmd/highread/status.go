package main

import (
	"context"
	"errors"
	"time"

	"github.com/highread-go/memcache/highread"
)

type statusCommand struct {
	Watch    bool          `short:"w" help:"Repeat until interrupted."`
	Interval time.Duration `default:"2s" help:"The pause between repeats."`
}

// Validate is called by kong.
func (s *statusCommand) Validate() error {
	if s.Interval <= 0 {
		return errors.New("--interval must be above zero")
	}
	return nil
}

func (s *statusCommand) Run(ctx context.Context, con *console, fleet *fleetFlags) error {
	client, err := fleet.client(ctx, con, readOnly)
	if err != nil {
		return err
	}
	defer client.Close()
	if s.Watch {
		return s.watch(ctx, con, client)
	}
	now, failure := takeSnapshot(ctx, client)
	if ctx.Err() != nil {
		return ctx.Err()
	}
	now.print(con)
	switch {
	case errors.Is(failure, highread.ErrUnavailable):
		return errors.New("no server answered")
	case !now.Healthy:
		return errNo
	}
	return nil
}

// watch treats an interrupt as success, since there is no other way to end it.
func (s *statusCommand) watch(ctx context.Context, con *console, client *highread.Client) error {
	const clearScreen = "\x1b[H\x1b[2J"
	for {
		now, _ := takeSnapshot(ctx, client) // it shows who failed
		if ctx.Err() != nil {
			return nil
		}
		if !con.json {
			if con.out.terminal {
				con.out.printf(clearScreen)
			}
			con.out.printf("%s\n", now.Time.Format(time.DateTime))
		}
		now.print(con)
		if con.out.err != nil {
			return con.out.err
		}
		select {
		case <-time.After(s.Interval):
		case <-ctx.Done():
			return nil
		}
	}
}

func (s *snapshot) print(con *console) {
	if con.json {
		con.out.printJSON(s)
	} else {
		printStatus(con.out, s)
	}
}
