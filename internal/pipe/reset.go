package pipe

import (
	"net"
	"reflect"
)

// maxWrappers ends the search for a socket among wrappers that form a ring.
const maxWrappers = 16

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
