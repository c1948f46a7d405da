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

type getResult struct {
	keyField
	Found bool `json:"found"`
	*itemFields
}

func (g *getCommand) Run(ctx context.Context, con *console, fleet *fleetFlags) error {
	client, err := fleet.client(ctx, con, readOnly)
	if err != nil {
		return err
	}
	defer client.Close()
	item, err := client.GetItem(ctx, g.Key.text)
	result := getResult{keyField: keyFieldOf(g.Key.text), Found: err == nil}
	switch {
	case errors.Is(err, highread.ErrMiss):
		return notFound(con, result)
	case err != nil:
		return err
	case con.json:
		result.itemFields = itemFieldsOf(&item, true)
		con.report(result)
	case con.out.terminal:
		con.out.printf("%s\n", con.out.data(string(item.Value)))
	default:
		con.out.printf("%s", item.Value)
	}
	return nil
}

func notFound(con *console, result any) error {
	con.warn("not found")
	con.report(result)
	return errNo
}

type setCommand struct {
	Key   verbatim      `arg:"" help:"The key, without the namespace."`
	Value verbatim      `arg:"" optional:"" help:"The value. Without it, all of standard input."`
	TTL   time.Duration `name:"ttl" placeholder:"DURATION" help:"How long it lasts, such as 90s or 12h. By default it does not expire."`
	Flags uint32        `placeholder:"N" help:"The item's flags."`

	NotEmpty bool `help:"Store nothing if the value is empty, as when the command before this one in a pipe failed."`
}

type storeResult struct {
	keyField
	Stored bool `json:"stored"`
}

// maxValue is memcached's highest item size limit. It keeps an endless input from using up memory.
const maxValue = 1 << 30

func (s *setCommand) Run(ctx context.Context, con *console, fleet *fleetFlags) error {
	client, err := fleet.client(ctx, con, readWrite)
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
	switch {
	case len(value) == 0 && s.NotEmpty:
		con.warn("the value is empty, so nothing was stored")
		con.report(storeResult{keyField: keyFieldOf(s.Key.text)})
		return errNo
	case len(value) == 0 && !s.Value.given:
		con.warn("warning: standard input was empty, so the value is; to copy a key that may be absent, use copy, or set --not-empty")
	}
	return store(ctx, con, client, s.Key.text, &highread.Item{Value: value, Flags: s.Flags, TTL: s.TTL})
}

func store(ctx context.Context, con *console, client *highread.Client, key string, item *highread.Item) error {
	err := client.Set(ctx, key, item.Value, item.TTL, highread.WithFlags(item.Flags))
	if err == nil {
		con.report(storeResult{keyFieldOf(key), true})
	}
	return err
}

type copyCommand struct {
	From verbatim       `arg:"" help:"The key to read. If it is absent, nothing is stored."`
	To   verbatim       `arg:"" help:"The key to write."`
	TTL  *time.Duration `name:"ttl" placeholder:"DURATION" help:"How long the new key lasts, or 0 for no expiry. By default, as long as the old one."`
}

func (c *copyCommand) Run(ctx context.Context, con *console, fleet *fleetFlags) error {
	client, err := fleet.client(ctx, con, readWrite)
	if err != nil {
		return err
	}
	defer client.Close()
	item, err := client.GetItem(ctx, c.From.text)
	if errors.Is(err, highread.ErrMiss) {
		return notFound(con, storeResult{keyField: keyFieldOf(c.To.text)})
	} else if err != nil {
		return err
	}
	if c.TTL != nil {
		item.TTL = *c.TTL
	}
	return store(ctx, con, client, c.To.text, &item)
}
