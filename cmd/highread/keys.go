package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/alecthomas/kong"

	"github.com/highread-go/memcache/highread"
)

// verbatim is an argument taken byte for byte. kong passes a plain string
// through JSON, which replaces whatever is not UTF-8.
type verbatim struct {
	text  string
	given bool
}

// Decode implements kong.MapperValue.
func (v *verbatim) Decode(ctx *kong.DecodeContext) error {
	token, err := ctx.Scan.PopValue("text")
	*v = verbatim{text: token.String(), given: true}
	return err
}

type getCommand struct {
	Key verbatim `arg:"" help:"The key, without the namespace."`
}

func (g *getCommand) Run(ctx context.Context, con *console, fleet *fleetFlags) error {
	client, err := fleet.client(con, readOnly)
	if err != nil {
		return err
	}
	defer client.Close()
	value, err := client.Get(ctx, g.Key.text)
	if errors.Is(err, highread.ErrMiss) {
		con.warn("not found")
		return errNo
	} else if err != nil {
		return err
	}
	con.out.printf("%s", con.out.data(string(value)))
	if con.out.terminal {
		con.out.printf("\n")
	}
	return nil
}

type setCommand struct {
	Key   verbatim      `arg:"" help:"The key, without the namespace."`
	Value verbatim      `arg:"" optional:"" help:"The value. Without it, all of standard input."`
	TTL   time.Duration `name:"ttl" placeholder:"DURATION" help:"How long it lasts, such as 90s or 12h. By default it does not expire."`
	Flags uint32        `placeholder:"N" help:"The item's flags."`
}

// maxValue is memcached's highest item size limit. It keeps an endless input from using up memory.
const maxValue = 1 << 30

func (s *setCommand) Run(ctx context.Context, con *console, fleet *fleetFlags) error {
	client, err := fleet.client(con, readWrite)
	if err != nil {
		return err
	}
	defer client.Close()
	value := []byte(s.Value.text)
	if !s.Value.given {
		if con.inTerminal {
			con.warn("type the value, then Ctrl-D")
		}
		value, err = con.read(ctx, func(in io.Reader) ([]byte, error) { return io.ReadAll(io.LimitReader(in, maxValue+1)) })
		if err != nil {
			return fmt.Errorf("reading the value: %w", err)
		}
	}
	return client.Set(ctx, s.Key.text, value, s.TTL, highread.WithFlags(s.Flags))
}

type deleteCommand struct {
	Key verbatim `arg:"" help:"The key, without the namespace."`
}

func (d *deleteCommand) Run(ctx context.Context, con *console, fleet *fleetFlags) error {
	client, err := fleet.client(con, readWrite)
	if err != nil {
		return err
	}
	defer client.Close()
	existed, err := client.Delete(ctx, d.Key.text)
	if err == nil && !existed {
		con.warn("not found")
		return errNo
	}
	return err
}
