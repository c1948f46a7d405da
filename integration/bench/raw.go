package main

import (
	"bufio"
	"bytes"
	"context"
	"fmt"
	"net"
	"runtime"
	"strconv"

	"github.com/highread-go/memcache/internal/testbed/faultnet"
)

// raw is the ceiling: one socket per core, each to one server, sending as many
// ready-made requests at once as its share of the goroutines would have in
// flight. It places no key, wakes no caller and keeps no value.
type raw struct {
	conns []net.Conn
}

func openRaw(w *workload, d *data, servers []string, dial faultnet.DialFunc) (*raw, error) {
	if dial == nil {
		dial = new(net.Dialer).DialContext
	}
	r := new(raw)
	for _, addr := range servers[:min(w.goroutines, runtime.GOMAXPROCS(0), len(servers))] {
		conn, err := dial(context.Background(), "tcp", addr)
		if err != nil {
			r.close()
			return nil, err
		}
		r.conns = append(r.conns, conn)
		var fill burst
		for i, key := range d.present {
			fill.add(w, fmt.Appendf(nil, "ms %s %d q\r\n%s\r\n", key, len(d.values[i]), d.values[i]), 0)
		}
		fill.add(w, []byte("mn\r\n"), 1)
		if err := exchange(conn, bufio.NewReader(conn), fill); err != nil {
			r.close()
			return nil, err
		}
	}
	return r, nil
}

func (r *raw) close() {
	for _, conn := range r.conns {
		conn.Close()
	}
}

func (r *raw) callers(w *workload, d *data) []caller {
	depth := w.goroutines / len(r.conns)
	callers := make([]caller, len(r.conns))
	for n, conn := range r.conns {
		bursts, script := make([]burst, 64), w.script(len(d.present))
		for i := range len(bursts) * depth {
			text, replies := encode(script[i%len(script)], d)
			bursts[i/depth].add(w, text, replies)
		}
		in := bufio.NewReaderSize(conn, 256<<10)
		callers[n] = caller{weight: depth, call: func(i int) (bool, error) {
			for range depth {
				work(w.work)
			}
			return false, exchange(conn, in, bursts[i%len(bursts)])
		}}
	}
	return callers
}

// A burst is requests that are sent together.
type burst struct {
	writes  [][]byte
	replies int
}

// add appends whole commands. Over TLS each write stays within one record, since
// memcached stalls on a record that ends inside a command.
func (b *burst) add(w *workload, text []byte, replies int) {
	const maxRecord = 16 << 10
	b.replies += replies
	if last := len(b.writes) - 1; last < 0 || w.tls && len(b.writes[last])+len(text) > maxRecord {
		b.writes = append(b.writes, text)
	} else {
		b.writes[last] = append(b.writes[last], text...)
	}
}

func encode(op operation, d *data) (text []byte, replies int) {
	if op.set {
		return bytes.Repeat(fmt.Appendf(nil, "ms %s %d\r\n%s\r\n", d.present[op.first], len(d.values[op.first]), d.values[op.first]), 4), 4
	}
	if op.count == 1 { // memcached answers each classic get with a system call of its own
		return fmt.Appendf(nil, "mg %s v\r\n", d.keys(op)[0]), 1
	}
	text = []byte("get")
	for _, key := range d.keys(op) {
		text = append(append(text, ' '), key...)
	}
	return append(text, "\r\n"...), 1
}

func exchange(conn net.Conn, in *bufio.Reader, b burst) error {
	for _, text := range b.writes {
		if _, err := conn.Write(text); err != nil {
			return err
		}
	}
	for replies := b.replies; replies > 0; {
		line, err := in.ReadSlice('\n')
		switch {
		case err != nil:
			return err
		case bytes.Contains(line, []byte("ERROR")):
			return fmt.Errorf("the server answered %q", line)
		case line[0] != 'V':
			replies--
			continue
		}
		if line[2] == ' ' { // "VA" is a whole reply, where "VALUE" is part of one
			replies--
		}
		size, err := strconv.Atoi(string(line[bytes.LastIndexByte(line, ' ')+1 : len(line)-2]))
		if err == nil {
			_, err = in.Discard(size + 2)
		}
		if err != nil {
			return err
		}
	}
	return nil
}
