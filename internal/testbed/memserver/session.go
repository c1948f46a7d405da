package memserver

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
	"net"
	"strconv"
	"strings"
	"sync"
)

const (
	maxKeyLen = 250
	// readBuffer is memcached's. Only a get may have a longer line.
	readBuffer = 16 * kib
	// flushAbove bounds the replies held back while requests keep coming.
	flushAbove = 64 * kib

	replyUnknown   = "ERROR"
	replyBadFormat = "CLIENT_ERROR bad command line format"
)

// A session serves one connection.
type session struct {
	*Server
	conn          net.Conn
	in            *bufio.Reader
	out           bytes.Buffer
	authenticated bool
	silent        bool // the current command ended in noreply
	finished      bool
	listing       bool     // out holds a metadump
	words         []string // the current command's, kept for its capacity

	replyStart int      // where in out the current command's reply begins
	exchange   Exchange // its Request is empty once traced, or if nobody traces
}

// readers saves clearing a buffer for each connection, of which a simulation makes millions.
var readers = sync.Pool{New: func() any { return bufio.NewReaderSize(nil, readBuffer) }}

func newSession(s *Server, conn net.Conn, number int) *session {
	c := &session{Server: s, conn: conn, authenticated: s.settings.logins == nil}
	c.in = readers.Get().(*bufio.Reader)
	c.in.Reset(flushingReader{c})
	if s.trace != nil {
		c.exchange = Exchange{Conn: number, Peer: fmt.Sprint(conn.RemoteAddr())}
	}
	return c
}

// flushingReader sends the waiting replies before each wait for input, so that
// a batch of requests is answered with one write.
type flushingReader struct{ c *session }

func (r flushingReader) Read(p []byte) (int, error) {
	r.c.flush()
	return r.c.conn.Read(p)
}

func (c *session) flush() {
	if c.out.Len() > 0 && c.run(func() {}) {
		// A failed write does not end the session: requests that have already
		// arrived still run, though nobody is left to hear the replies.
		_, _ = c.conn.Write(c.out.Bytes())
	}
	c.out.Reset()
	c.replyStart = 0
}

func (c *session) serve() {
	defer func() {
		c.flush()
		c.in.Reset(nil)
		readers.Put(c.in)
	}()
	for !c.finished {
		line, err := c.readLine()
		if err != nil {
			return
		}
		c.silent, c.replyStart = false, c.out.Len()
		if c.trace != nil {
			c.exchange.Request = append(append(c.exchange.Request, line...), "\r\n"...)
		}
		c.dispatch(c.split(line))
		c.report()
		if c.listing {
			c.finishListing()
		}
		if c.out.Len() > flushAbove || line == "mn" { // mn ends a batch
			c.flush()
		}
	}
}

// split returns the words of line. Only a space separates them: a tab, say, is
// part of a key.
func (c *session) split(line string) []string {
	c.words = c.words[:0]
	for line != "" {
		var word string
		if word, line, _ = strings.Cut(line, " "); word != "" {
			c.words = append(c.words, word)
		}
	}
	return c.words
}

func (c *session) readLine() (string, error) {
	var line []byte
	for {
		part, err := c.in.ReadSlice('\n')
		if line == nil && err == nil {
			line = part // the usual case needs no copy
		} else {
			line = append(line, part...)
		}
		if err == nil {
			return strings.TrimSuffix(string(line[:len(line)-1]), "\r"), nil
		}
		isGet := bytes.HasPrefix(line, []byte("get ")) || bytes.HasPrefix(line, []byte("gets "))
		if !errors.Is(err, bufio.ErrBufferFull) || !isGet {
			return "", err
		}
	}
}

func (c *session) dispatch(words []string) {
	name, args := "", words
	if len(words) > 0 {
		name, args = words[0], words[1:]
	}
	// Commands with a data block must read it before they take the server's lock.
	switch mode, isStorage := classicModes[name]; {
	case !c.authenticated:
		c.authenticate(name, args)
	case name == "ms":
		c.metaSet(args)
	case isStorage:
		c.classicStore(mode, args)
	default:
		c.do(func() { c.execute(name, args) })
	}
}

// execute runs a command that is all on one line.
func (c *session) execute(name string, args []string) {
	switch name {
	case "mg":
		c.metaGet(args)
	case "md":
		c.metaDelete(args)
	case "ma":
		c.metaArithmetic(args)
	case "mn":
		c.reply("MN")
	case "get", "gets":
		c.get(args, name == "gets", nil)
	case "gat", "gats":
		c.getAndTouch(args, name == "gats")
	case "delete":
		c.delete(args)
	case "touch":
		c.touch(args)
	case "incr", "decr":
		c.arithmetic(args, name == "decr")
	case "stats":
		c.stats(args)
	case "lru_crawler":
		c.crawl(args)
	case "flush_all":
		c.flushAll(args)
	case "cache_memlimit":
		c.memLimit(args)
	case "verbosity":
		c.verbosity(args)
	case "version":
		c.reply("VERSION " + version)
	case "shutdown":
		c.shutdown(args)
	case "quit":
		c.finished = true
	default:
		c.reply(replyUnknown)
	}
}

// do runs f as one atomic step, or ends the session if the server has died.
func (c *session) do(f func()) {
	if !c.run(func() { f(); c.traceLocked() }) {
		c.finished = true
	}
}

// report traces a command that was answered without the server's lock.
func (c *session) report() {
	if len(c.exchange.Request) > 0 {
		c.run(c.traceLocked)
	}
}

func (c *session) traceLocked() {
	if len(c.exchange.Request) > 0 {
		c.exchange.Reply = c.out.Bytes()[c.replyStart:]
		c.trace(c.exchange)
		c.exchange.Request = c.exchange.Request[:0]
	}
}

// receive reads w's value of n bytes, applies w and passes the result to answer.
// An oversize value is skipped.
func (c *session) receive(w write, n int, answer func(outcome, uint64)) {
	if c.settings.size(w.key, w.flags, n) > c.settings.maxItem {
		c.do(func() {
			c.turnAway(w, tooLarge)
			answer(tooLarge, 0)
		})
		c.skip(n)
		return
	}
	var ok bool
	if w.value, ok = c.readBlock(n); ok {
		c.do(func() { answer(c.apply(w)) })
	}
}

// readBlock reads a data block of n bytes. If it fails it has already replied.
func (c *session) readBlock(n int) ([]byte, bool) {
	block := make([]byte, n+len("\r\n"))
	if _, err := io.ReadFull(c.in, block); err != nil {
		c.finished = true
		return nil, false
	}
	if c.trace != nil {
		c.exchange.Request = append(c.exchange.Request, block...)
	}
	value, ok := bytes.CutSuffix(block, []byte("\r\n"))
	if !ok {
		c.reply("CLIENT_ERROR bad data chunk")
	}
	return value, ok
}

// refuse replies with line and skips a data block of n bytes.
func (c *session) refuse(n int, line string) {
	c.reply(line)
	c.report()
	c.skip(n)
}

func (c *session) skip(n int) {
	if _, err := c.in.Discard(n + len("\r\n")); err != nil {
		c.finished = true
	}
}

func (c *session) reply(line string) {
	if !c.silent {
		c.out.WriteString(line)
		c.out.WriteString("\r\n")
	}
}

func (c *session) replyf(format string, args ...any) { c.reply(fmt.Sprintf(format, args...)) }

// writeNumber adds a space, prefix and n to the current line.
func (c *session) writeNumber(prefix string, n int64) {
	word := append(append(c.out.AvailableBuffer(), ' '), prefix...)
	c.out.Write(strconv.AppendInt(word, n, 10))
}

func (c *session) replyBlock(value []byte) {
	c.out.Write(value)
	c.out.WriteString("\r\n")
}

// parseLength reads the size of a data block.
func parseLength(word string) (int, bool) {
	n, ok := parseInt32(word)
	return int(n), ok && n >= 0 && n <= 1<<31-1-2
}
