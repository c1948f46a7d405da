package main

import (
	"bufio"
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"sync"

	"github.com/highread-go/memcache/highread"
	"github.com/highread-go/memcache/internal/mistake"
)

type deleteCommand struct {
	Keys  []verbatim `arg:"" optional:"" name:"key" help:"The keys, without the namespace."`
	Stdin bool       `help:"Read the keys from standard input, one on each line."`
}

type deleteResult struct {
	keyField
	Deleted bool `json:"deleted"`
}

// Validate is called by kong.
func (d *deleteCommand) Validate() error {
	if d.Stdin == (len(d.Keys) > 0) {
		return errors.New("give some keys, or else --stdin")
	}
	return nil
}

func (d *deleteCommand) Run(ctx context.Context, con *console, fleet *fleetFlags) error {
	client, err := fleet.client(ctx, con, readWrite)
	if err != nil {
		return err
	}
	defer client.Close()
	work := deletion{client: client, con: con, many: len(d.Keys) != 1}
	if d.Stdin {
		err = work.deleteLines(ctx)
	} else {
		keys := make([]string, len(d.Keys))
		for i, key := range d.Keys {
			keys[i] = key.text
		}
		work.delete(ctx, keys)
	}
	return work.conclude(err)
}

// deletion is one run of the command. A key that fails does not stop the rest.
type deletion struct {
	client *highread.Client
	con    *console
	many   bool

	deleted, absent, failed int
	firstErr                error
}

// delete deletes several keys at a time, and reports on them in order.
func (d *deletion) delete(ctx context.Context, all []string) {
	const atOnce = 256
	for keys := range slices.Chunk(all, atOnce) {
		existed, errs := make([]bool, len(keys)), make([]error, len(keys))
		var running sync.WaitGroup
		for i, key := range keys {
			running.Add(1)
			go func() {
				defer running.Done()
				existed[i], errs[i] = d.client.Delete(ctx, key)
			}()
		}
		running.Wait()
		for i, key := range keys {
			d.note(key, existed[i], errs[i])
		}
	}
}

func (d *deletion) note(key string, existed bool, err error) {
	switch {
	case err != nil:
		d.failed, d.firstErr = d.failed+1, cmp.Or(d.firstErr, err)
		if d.many && !errors.Is(err, context.Canceled) {
			d.con.warn("could not delete %.300q", key)
		}
		return
	case existed:
		d.deleted++
	default:
		d.absent++
	}
	d.con.report(deleteResult{keyFieldOf(key), existed})
}

// deleteLines deletes the keys as they arrive, so that a pipe may stay open.
func (d *deletion) deleteLines(ctx context.Context) error {
	if d.con.inTerminal {
		d.con.warn("type the keys, then Ctrl-D")
	}
	in := bufio.NewReaderSize(d.con.in, 128<<10) // more than the longest key
	for first := true; ; first = false {
		lines, err := d.con.read(ctx, func(io.Reader) ([]byte, error) { return wholeLines(in) })
		if err != nil && !errors.Is(err, io.EOF) {
			return fmt.Errorf("reading the keys: %w", err)
		}
		text := string(lines)
		if first && strings.Contains(text, "\x00") {
			return usageError{errors.New("the keys have zero bytes in them: give UTF-8 text, with one key on each line")}
		} else if first {
			text = strings.TrimPrefix(text, mistake.ByteOrderMark)
		}
		d.delete(ctx, strings.FieldsFunc(text, func(r rune) bool { return r == '\n' || r == '\r' }))
		if err != nil {
			return nil
		}
	}
}

// wholeLines waits for one line, and returns it with any more that have arrived.
func wholeLines(in *bufio.Reader) ([]byte, error) {
	line, err := in.ReadSlice('\n')
	if errors.Is(err, bufio.ErrBufferFull) {
		return nil, usageError{errors.New("a line is longer than any key")}
	}
	lines := bytes.Clone(line)
	rest, _ := in.Peek(in.Buffered()) // neither call can fail on what is buffered
	rest = rest[:bytes.LastIndexByte(rest, '\n')+1]
	lines = append(lines, rest...)
	_, _ = in.Discard(len(rest))
	return lines, err
}

func (d *deletion) conclude(err error) error {
	if d.many {
		d.con.warn("%d deleted, %d not found, %d failed", d.deleted, d.absent, d.failed)
	} else if d.absent > 0 {
		d.con.warn("not found")
	}
	if err = cmp.Or(err, d.firstErr); err == nil && d.absent > 0 {
		return errNo
	}
	return err
}
