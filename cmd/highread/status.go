package main

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/highread-go/memcache/highread"
	"github.com/highread-go/memcache/internal/meta"
	"github.com/highread-go/memcache/internal/spool"
)

type statusCommand struct {
	Watch    bool          `short:"w" xor:"repeat" help:"Repeat until interrupted."`
	Wait     bool          `xor:"repeat" help:"Wait until every key can have all of its copies, and help to refill the servers."`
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
	mode := readOnly
	if s.Wait {
		mode = readWrite
	}
	client, err := fleet.client(ctx, con, mode)
	if err != nil {
		return err
	}
	defer client.Close()
	if s.Watch {
		return s.watch(ctx, con, client)
	} else if s.Wait {
		return s.wait(ctx, con, client)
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

// wait says what it is waiting for at each interval, and prints the status once it is over.
// It gives up on a server that needs an operator.
func (s *statusCommand) wait(ctx context.Context, con *console, client *highread.Client) error {
	const lookEvery = 200 * time.Millisecond
	for toldAt, toldOf := time.Now(), ""; ; {
		now, _ := takeSnapshot(ctx, client) // it shows who failed
		if ctx.Err() != nil {
			return ctx.Err()
		}
		awaited := now.awaited()
		needsOperator, blocked := obstacle(client.Health())
		if awaited == "" {
			now.print(con)
			return nil
		} else if needsOperator {
			now.print(con)
			con.warn("%v", blocked)
			return errNo
		}
		if time.Since(toldAt) >= s.Interval {
			toldAt = time.Now()
			con.warn("waiting for %s", awaited)
			if blocked != nil && blocked.Error() != toldOf {
				toldOf = blocked.Error()
				con.warn("%v", blocked)
			}
		}
		select {
		case <-time.After(lookEvery):
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

// awaited describes the first server that cannot yet hold all of its keys. It is empty if there is none.
func (s *snapshot) awaited() string {
	for _, server := range s.Servers {
		name := fmt.Sprint(server.Cluster, " ", server.Number)
		switch {
		case server.State == stateOff:
		case server.State != stateUp:
			return fmt.Sprintf("%s: %s", name, server.State)
		case server.Refill != nil:
			return fmt.Sprintf("%s: %v", name, server.Refill)
		case server.PendingHints > 0:
			return fmt.Sprintf("%s: keys with a missed write: %d", name, server.PendingHints)
		}
	}
	return ""
}

// obstacle says why some server cannot be cleaned or refilled, and whether that needs an operator.
// Other causes pass by themselves, as when the servers that it is compared with return or are cleaned.
func obstacle(servers []highread.ServerHealth) (needsOperator bool, err error) {
	for _, h := range servers {
		cause := errors.Join(h.CleaningErr, h.RefillErr)
		if cause == nil || !h.Up {
			continue
		}
		err = fmt.Errorf("%v: %w", h.Server, cause)
		if errors.Is(cause, meta.ErrDumpRefused) || errors.Is(cause, spool.ErrStorage) {
			return true, err
		}
	}
	return false, err
}

func (s *snapshot) print(con *console) {
	if con.json {
		con.out.printJSON(s)
	} else {
		printStatus(con.out, s)
	}
}
