package main

import (
	"context"
	"crypto/tls"
	"net"
)

// A stock is TLS connections that are made beforehand. The peers' pools go on
// growing for seconds, and would otherwise be measured at their handshakes.
type stock struct {
	dialer tls.Dialer
	ready  map[string]chan net.Conn
}

// newStock makes n connections to each server. Close it even if it fails.
func newStock(config *tls.Config, servers []string, n int) (*stock, error) {
	s := &stock{dialer: tls.Dialer{Config: config.Clone()}, ready: map[string]chan net.Conn{}}
	s.dialer.Config.DynamicRecordSizingDisabled = true // a record that ends inside a command stalls memcached
	for _, addr := range servers {
		s.ready[addr] = make(chan net.Conn, n)
		for range n {
			conn, err := s.dialer.Dial("tcp", addr)
			if err != nil {
				return s, err
			}
			s.ready[addr] <- conn
		}
	}
	return s, nil
}

// dial hands out a ready connection, or makes one if none is left.
func (s *stock) dial(ctx context.Context, network, addr string) (net.Conn, error) {
	select {
	case conn := <-s.ready[addr]:
		return conn, nil
	default:
		return s.dialer.DialContext(ctx, network, addr)
	}
}

func (s *stock) close() {
	for _, ready := range s.ready {
		for len(ready) > 0 {
			(<-ready).Close()
		}
	}
}
