package meta

import (
	"bytes"
	"io"
	"slices"
)

const (
	minBuffer = 4 << 10
	maxBuffer = 256 << 10
	maxLine   = 8 << 10
)

// Buffer reads a stream of replies. It starts small, so that an idle server
// costs little, and grows while replies fill it. It is not safe for concurrent use.
type Buffer struct {
	src        io.Reader
	buf        []byte
	start, end int
	peak       int // the most that was buffered since the last Shrink
}

// NewBuffer returns a Buffer that reads from src.
func NewBuffer(src io.Reader) *Buffer {
	return &Buffer{src: src, buf: make([]byte, minBuffer)}
}

// SetSource makes later reads come from src.
func (b *Buffer) SetSource(src io.Reader) { b.src = src }

// Len returns the number of bytes that can be consumed without reading.
func (b *Buffer) Len() int { return b.end - b.start }

// Fill reads at least one more byte.
func (b *Buffer) Fill() error {
	unread := b.buf[b.start:b.end]
	if b.end == len(b.buf) && len(b.buf) < maxBuffer {
		b.buf = make([]byte, 4*len(b.buf))
	}
	b.start, b.end = 0, copy(b.buf, unread)
	n, err := io.ReadAtLeast(b.src, b.buf[b.end:], 1)
	b.end += n
	b.peak = max(b.peak, b.end)
	return err
}

// Shrink gives up memory that has not been needed since the last call.
func (b *Buffer) Shrink() {
	if b.Len() == 0 && b.peak < minBuffer && len(b.buf) > minBuffer {
		b.buf, b.start, b.end = make([]byte, minBuffer), 0, 0
	}
	b.peak = 0
}

// Unread returns what is buffered, valid until the next read.
func (b *Buffer) Unread() []byte { return b.buf[b.start:b.end] }

// Line returns the next line without its ending, valid until the next read.
func (b *Buffer) Line() ([]byte, error) {
	line, length, err := b.peekLine()
	b.start += length
	return line, err
}

// peekLine is Line that consumes nothing. It also returns the length with the ending.
func (b *Buffer) peekLine() (line []byte, length int, err error) {
	for {
		unread := b.Unread()
		if i := bytes.IndexByte(unread, '\n'); i > 0 && unread[i-1] == '\r' {
			return unread[:i-1], i + 1, nil
		} else if i >= 0 {
			return unread[:i], i + 1, nil
		}
		if len(unread) > maxLine {
			return nil, 0, malformed("endless line")
		}
		if err := b.Fill(); err != nil {
			return nil, 0, err
		}
	}
}

// Block appends a data block of n bytes to dst, and consumes its line ending.
// The result is never nil.
func (b *Buffer) Block(dst []byte, n int) ([]byte, error) {
	if n > maxBuffer/2 {
		return b.largeBlock(dst, n)
	}
	for b.Len() < n+2 {
		if err := b.Fill(); err != nil {
			return nil, err
		}
	}
	data := b.buf[b.start : b.start+n]
	b.start += n
	if dst != nil {
		return append(dst, data...), b.blockEnd()
	}
	dst = make([]byte, len(data)) // with the copy right after it, this is not zeroed first
	copy(dst, data)
	return dst, b.blockEnd()
}

// largeBlock reads past the buffer. It allocates as the data arrives, because
// the length is only what the server claims.
func (b *Buffer) largeBlock(dst []byte, n int) ([]byte, error) {
	for n > 0 {
		step := min(n, max(1<<20, len(dst)))
		dst = slices.Grow(dst, step)
		room := dst[len(dst) : len(dst)+step]
		buffered := copy(room, b.Unread())
		b.start += buffered
		if _, err := io.ReadFull(b.src, room[buffered:]); err != nil {
			return nil, err
		}
		dst, n = dst[:len(dst)+step], n-step
	}
	return dst, b.blockEnd()
}

func (b *Buffer) blockEnd() error {
	for b.Len() < 2 {
		if err := b.Fill(); err != nil {
			return err
		}
	}
	if b.buf[b.start] != '\r' || b.buf[b.start+1] != '\n' {
		return malformed("a value is longer than announced")
	}
	b.start += 2
	return nil
}
