package main

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"strings"
	"time"

	"github.com/highread-go/memcache/highread"
)

type flushCommand struct {
	Yes          bool          `short:"y" help:"Do not ask."`
	WholeServers bool          `xor:"method" help:"Empty the servers altogether, other namespaces included."`
	Stagger      time.Duration `xor:"method" placeholder:"PAUSE" help:"Delete one server's keys at a time, with this pause between servers."`
}

type flushResult struct {
	Flushed bool `json:"flushed"`
}

// Validate is called by kong.
func (f *flushCommand) Validate() error {
	if f.Stagger < 0 {
		return errors.New("--stagger cannot be negative")
	}
	return nil
}

func (f *flushCommand) Run(ctx context.Context, con *console, fleet *fleetFlags) error {
	client, err := fleet.client(ctx, con, readWrite)
	if err != nil {
		return err
	}
	defer client.Close()
	if !f.Yes {
		if err := f.confirm(ctx, con, fleet.Namespace, inUse(client)); err != nil {
			return err
		}
	}
	var options []highread.Option
	if f.WholeServers {
		options = append(options, highread.WholeServers())
	} else if f.Stagger > 0 {
		options = append(options, highread.Stagger(f.Stagger))
	}
	bar := startProgress(con.err, "flushing", nil)
	err = client.Flush(ctx, options...)
	bar.stop()
	if err == nil {
		con.report(flushResult{Flushed: true})
	}
	return err
}

func (f *flushCommand) confirm(ctx context.Context, con *console, namespace string, servers []highread.ServerID) error {
	if !con.inTerminal || !con.err.terminal {
		return usageError{errors.New("flush asks first, and there is no terminal to ask on: give --yes")}
	}
	what := "EVERY key, whoever stored it,"
	if namespace != "" && !f.WholeServers {
		what = fmt.Sprintf("every key that begins with %q", namespace)
	}
	con.err.printf("This removes %s from:\n", what)
	for _, server := range servers {
		con.err.printf("  %s\n", con.err.text(server.String()))
	}
	con.err.printf("Go on? [y/N] ")
	line, err := con.read(ctx, func(in io.Reader) ([]byte, error) { return bufio.NewReader(in).ReadBytes('\n') })
	if err != nil {
		con.err.printf("\n")
		if !errors.Is(err, io.EOF) {
			return err
		}
	}
	if answer := strings.ToLower(strings.TrimSpace(string(line))); answer != "y" && answer != "yes" {
		con.warn("nothing was flushed")
		con.report(flushResult{})
		return errNo
	}
	return nil
}
