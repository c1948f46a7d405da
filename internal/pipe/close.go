package pipe

import (
	"net"
	"reflect"
	"time"
)

const (
	// maxWrappers ends the search for a socket among wrappers that form a ring.
	maxWrappers = 16
	// closePatience is how long the Close of a user's connection may take.
	closePatience = 100 * time.Millisecond
)

// resetOnClose finds the socket under conn's wrappers, and has it discard unsent
// bytes when it is closed, even by the death of the process. Otherwise the kernel
// delivers them when a partition heals, over newer values. It returns nil if it cannot.
func resetOnClose(conn net.Conn) (socket net.Conn) {
	for range maxWrappers {
		switch c := conn.(type) {
		case nil, *net.UnixConn: // which holds nothing back
			return conn
		case interface{ SetLinger(int) error }:
			if c.SetLinger(0) == nil {
				return conn
			}
		}
		conn = unwrap(conn)
	}
	return nil
}

// unwrap returns the connection that conn offers as a tls.Conn does, or embeds, or
// else nil. One in a named field is left alone, since it may carry other streams too.
func unwrap(conn net.Conn) net.Conn {
	if wrapper, ok := conn.(interface{ NetConn() net.Conn }); ok {
		return wrapper.NetConn()
	}
	wrapper := reflect.Indirect(reflect.ValueOf(conn))
	if wrapper.Kind() != reflect.Struct {
		return nil
	}
	for _, field := range reflect.VisibleFields(wrapper.Type()) {
		value, err := wrapper.FieldByIndexErr(field.Index)
		if err != nil || !field.Anonymous || !value.CanInterface() {
			continue
		}
		if inner, ok := value.Interface().(net.Conn); ok {
			return inner
		}
	}
	return nil
}

// Close closes the connection, and discards what has not been sent.
//
// A user can make a socket blocking at any time, as File().Fd() does. Its Close
// then waits for a read or write in progress, which only a shutdown interrupts.
func (w *Wire) Close() {
	if socket, ok := w.socket.(interface {
		CloseRead() error
		CloseWrite() error
	}); ok {
		_, _ = socket.CloseRead(), socket.CloseWrite() // they fail only on a socket that is gone
	}
	closed := make(chan struct{})
	go func() {
		defer close(closed)
		_ = w.raw.Close()
	}()
	select {
	case <-closed:
	case <-time.After(closePatience):
	}
}
