package main

import (
	"context"
	"crypto/sha256"
	"fmt"
	"time"

	"github.com/highread-go/memcache/highread"
)

type locateCommand struct {
	Key    verbatim `arg:"" help:"The key, without the namespace."`
	Values bool     `help:"Also print each copy's value."`
}

type locateResult struct {
	keyField
	Found    bool         `json:"found"`
	Agree    bool         `json:"agree"`
	Copies   []copyStatus `json:"copies"`
	answered int
}

type copyStatus struct {
	serverFields
	State string `json:"state"`
	Error string `json:"error,omitempty"`
	*itemFields
	SHA256 string `json:"sha256,omitempty"`
}

func (l *locateCommand) Run(ctx context.Context, con *console, fleet *fleetFlags) error {
	client, err := fleet.client(ctx, con, readOnly)
	if err != nil {
		return err
	}
	defer client.Close()
	copies, agree, err := client.Inspect(ctx, l.Key.text)
	if err != nil {
		return err
	}
	result := locateResult{keyField: keyFieldOf(l.Key.text), Agree: agree}
	for _, c := range copies {
		result.Copies = append(result.Copies, copyStatusOf(&c, l.Values))
		result.Found = result.Found || c.Found && !c.Hinted
		if c.Err != nil {
			con.warn("%v", c.Err)
		} else {
			result.answered++
		}
	}
	if con.json {
		con.report(result)
	} else {
		l.print(con.out, &result, copies)
	}
	switch {
	case result.answered == 0:
		return highread.ErrUnavailable
	case !result.Agree || !result.Found:
		return errNo
	}
	return nil
}

func (l *locateCommand) print(out *stream, result *locateResult, copies []highread.Copy) {
	rows := [][]string{{"SERVER", "STATE", "BYTES", "FLAGS", "TTL", "SHA-256"}}
	for i, c := range copies {
		rows = append(rows, append([]string{c.Server.String()}, result.Copies[i].cells()...))
	}
	out.printf("%s", out.table(rows))
	for _, c := range copies {
		if l.Values && c.Found {
			out.printf("%s: %s\n", out.text(c.Server.String()), out.data(string(c.Item.Value)))
		}
	}
	switch {
	case result.answered == 0:
	case !result.Agree:
		out.printf("the copies disagree\n")
	case !result.Found:
		out.printf("not found\n")
	case result.answered < len(copies):
		out.printf("the copies that answered agree\n")
	default:
		out.printf("the copies agree\n")
	}
}

func copyStatusOf(c *highread.Copy, withValue bool) copyStatus {
	status := copyStatus{serverFields: serverFieldsOf(c.Server), State: "absent"}
	switch {
	case c.Err != nil:
		status.State, status.Error = "down", c.Err.Error()
	case c.Hinted:
		status.State = "hinted"
	case c.Found:
		status.State = "found"
	}
	if c.Found {
		status.itemFields, status.SHA256 = itemFieldsOf(&c.Item, withValue), fmt.Sprintf("%x", sha256.Sum256(c.Item.Value))
	}
	return status
}

func (c *copyStatus) cells() []string {
	if c.itemFields == nil {
		return []string{c.State, "-", "-", "-", "-"}
	}
	ttl := "none"
	if c.TTLSeconds > 0 {
		ttl = (time.Duration(c.TTLSeconds) * time.Second).String()
	}
	return []string{c.State, fmt.Sprint(c.Bytes), fmt.Sprint(c.Flags), ttl, c.SHA256[:12]}
}
