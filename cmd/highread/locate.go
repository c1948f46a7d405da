package main

import (
	"context"
	"crypto/sha256"
	"fmt"
	"slices"

	"github.com/highread-go/memcache/highread"
)

type locateCommand struct {
	Key    verbatim `arg:"" help:"The key, without the namespace."`
	Values bool     `help:"Also print each copy's value."`
}

func (l *locateCommand) Run(ctx context.Context, con *console, fleet *fleetFlags) error {
	client, err := fleet.client(con, readOnly)
	if err != nil {
		return err
	}
	defer client.Close()
	copies, agree, err := client.Inspect(ctx, l.Key.text)
	if err != nil {
		return err
	}
	rows := [][]string{{"SERVER", "STATE", "BYTES", "FLAGS", "TTL", "SHA-256"}}
	for _, c := range copies {
		rows = append(rows, copyRow(&c))
	}
	con.out.table(rows)
	answered := 0
	for _, c := range copies {
		if c.Err != nil {
			con.warn("%v", c.Err)
			continue
		}
		if answered++; l.Values && c.Found {
			con.out.printf("%s: %s\n", con.out.text(c.Server.String()), con.out.data(string(c.Item.Value)))
		}
	}

	switch {
	case answered == 0:
		return highread.ErrUnavailable
	case !agree:
		con.out.printf("the copies disagree\n")
		return errNo
	case !slices.ContainsFunc(copies, func(c highread.Copy) bool { return c.Found && !c.Hinted }):
		con.out.printf("not found\n")
		return errNo
	case answered < len(copies):
		con.out.printf("the copies that answered agree\n")
	default:
		con.out.printf("the copies agree\n")
	}
	return nil
}

func copyRow(c *highread.Copy) []string {
	state := "absent"
	switch {
	case c.Err != nil:
		state = "down"
	case c.Hinted:
		state = "hinted"
	case c.Found:
		state = "found"
	}
	if !c.Found {
		return []string{c.Server.String(), state, "-", "-", "-", "-"}
	}
	ttl := "none"
	if c.Item.TTL > 0 {
		ttl = c.Item.TTL.String()
	}
	sum := sha256.Sum256(c.Item.Value)
	return []string{c.Server.String(), state, fmt.Sprint(c.Item.Size), fmt.Sprint(c.Item.Flags), ttl, fmt.Sprintf("%x", sum[:6])}
}
