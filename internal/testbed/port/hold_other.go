//go:build !linux

package port

import (
	"io"
	"math/rand/v2"
	"net"
	"net/netip"
)

// These ports lie below those that macOS and Windows give to outgoing
// connections and to listeners on port 0.
const (
	firstPort = 20000
	portCount = 12000
	attempts  = 100
)

// hold takes the UDP port of the same number as a lock that all processes see.
// Outside Linux, a bound TCP socket would shut out the server as well.
func hold() (number uint16, lock io.Closer, err error) {
	for range attempts {
		number = firstPort + rand.N[uint16](portCount)
		if lock, err = tryHold(netip.AddrPortFrom(loopback, number).String()); err == nil {
			break
		}
	}
	return number, lock, err
}

func tryHold(addr string) (io.Closer, error) {
	lock, err := net.ListenPacket("udp", addr)
	if err != nil {
		return nil, err
	}
	listener, err := net.Listen("tcp", addr)
	if err != nil {
		lock.Close()
		return nil, err
	}
	listener.Close()
	return lock, nil
}
