// Package port reserves loopback TCP ports for servers that stop and start.
//
// Listening on port 0 is not enough. While such a server is down its port is
// free, and another test or an outgoing connection may take it; a client that
// dials the dead server then reaches a stranger, or even itself.
package port

import (
	"fmt"
	"io"
	"net/netip"
)

var loopback = netip.AddrFrom4([4]byte{127, 0, 0, 1})

// A Reservation keeps a port from being handed out, in this process or another.
// A server may listen on it any number of times. While none does, dials to it
// are refused.
type Reservation struct {
	addr   netip.AddrPort
	holder io.Closer
}

// Reserve picks a free port on 127.0.0.1 and holds it until Release.
func Reserve() (*Reservation, error) {
	number, holder, err := hold()
	if err != nil {
		return nil, fmt.Errorf("reserve a port: %w", err)
	}
	return &Reservation{addr: netip.AddrPortFrom(loopback, number), holder: holder}, nil
}

// Addr returns the reserved address.
func (r *Reservation) Addr() netip.AddrPort { return r.addr }

// Release gives the port back. Further calls do nothing.
func (r *Reservation) Release() { r.holder.Close() }
