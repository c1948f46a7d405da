package main

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"os"
	"strings"
	"sync"
	"text/tabwriter"

	"golang.org/x/term"
)

// console is the three standard streams.
type console struct {
	in         io.Reader
	inTerminal bool
	out, err   *stream
	json       bool // whether results are printed as JSON
}

func systemConsole() *console {
	isTerminal := func(f *os.File) bool { return term.IsTerminal(int(f.Fd())) }
	return &console{
		in: os.Stdin, inTerminal: isTerminal(os.Stdin),
		out: &stream{to: os.Stdout, terminal: isTerminal(os.Stdout)},
		err: &stream{to: os.Stderr, terminal: isTerminal(os.Stderr)},
	}
}

// warn prints a line on standard error. It may quote a server.
func (c *console) warn(format string, args ...any) {
	message := inShellTerms(fmt.Sprintf(format, args...))
	c.err.printf("highread: %s\n", c.err.text(message))
}

// read returns what consume takes from standard input. A blocked read cannot be
// interrupted, so if ctx ends it is left to the end of the process.
func (c *console) read(ctx context.Context, consume func(io.Reader) ([]byte, error)) ([]byte, error) {
	type result struct {
		data []byte
		err  error
	}
	done := make(chan result, 1)
	go func() {
		data, err := consume(c.in)
		done <- result{data, err}
	}()
	select {
	case r := <-done:
		return r.data, r.err
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}

// stream is an output that remembers its first error, so that printing needs no checks.
type stream struct {
	to       io.Writer
	terminal bool

	mu  sync.Mutex // the progress bar and the client's hooks write from other goroutines
	err error
}

func (s *stream) Write(p []byte) (n int, err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.err == nil {
		n, s.err = s.to.Write(p)
	}
	return n, s.err
}

func (s *stream) fail(err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.err = cmp.Or(s.err, err)
}

func (s *stream) printf(format string, args ...any) { fmt.Fprintf(s, format, args...) }

// data returns a key or a value as it may be printed: on a terminal escaped, so
// that it can be read back exactly, and otherwise raw.
func (s *stream) data(raw string) string {
	if s.terminal {
		raw = strings.ReplaceAll(raw, `\`, `\\`)
	}
	return s.text(raw)
}

// text is data for a message, whose backslashes are most likely escapes already.
func (s *stream) text(raw string) string {
	if s.terminal {
		return escape(raw)
	}
	return raw
}

// table returns aligned rows, with each cell passed through text.
func (s *stream) table(rows [][]string) string {
	var text strings.Builder
	w := tabwriter.NewWriter(&text, 0, 0, 2, ' ', 0)
	for _, row := range rows {
		cells := make([]string, len(row))
		for i, cell := range row {
			cells[i] = s.text(cell)
		}
		fmt.Fprintln(w, strings.Join(cells, "\t"))
	}
	_ = w.Flush() // a Builder never fails
	return text.String()
}
