// Package fakedns is a DNS server on loopback, for tests of discovery.
package fakedns

import (
	"context"
	"encoding/binary"
	"net"
	"net/netip"
	"strings"
	"sync"
	"testing"

	"github.com/stretchr/testify/require"
)

// Type is a type of DNS record.
type Type uint16

// These are the types that it knows.
const (
	A    Type = 1
	AAAA Type = 28
	SRV  Type = 33
)

// Zone is what the test's DNS server says about every name.
type Zone struct {
	IPs     []string
	SRV     []net.SRV
	Failing Type // answered with SERVFAIL
}

// Start returns a resolver that asks only a DNS server on loopback.
func Start(t *testing.T, z Zone) *net.Resolver {
	t.Helper()
	socket, err := net.ListenPacket("udp", "127.0.0.1:0")
	require.NoError(t, err)
	var serving sync.WaitGroup
	t.Cleanup(func() {
		_ = socket.Close()
		serving.Wait()
	})
	serving.Add(1)
	go func() {
		defer serving.Done()
		buffer := make([]byte, 1500)
		for {
			n, peer, err := socket.ReadFrom(buffer)
			if err != nil {
				return
			}
			_, _ = socket.WriteTo(z.answer(buffer[:n]), peer) // a lost answer fails the lookup
		}
	}()
	return &net.Resolver{PreferGo: true, Dial: func(ctx context.Context, _, _ string) (net.Conn, error) {
		return new(net.Dialer).DialContext(ctx, "udp", socket.LocalAddr().String())
	}}
}

// answer replies to a query with one question, in the format of RFC 1035.
func (z Zone) answer(query []byte) []byte {
	const (
		headerSize    = 12
		success       = 0x8480 // a response, authoritative, with recursion available
		serverFailure = success | 2
		questionsName = 0xc000 | headerSize // a pointer to it
		classInternet = 1
	)
	nameEnd := headerSize
	for query[nameEnd] != 0 {
		nameEnd += 1 + int(query[nameEnd])
	}
	question, kind := query[headerSize:nameEnd+5], Type(binary.BigEndian.Uint16(query[nameEnd+1:]))
	status, records := uint16(success), z.records(kind)
	if kind == z.Failing {
		status, records = serverFailure, nil
	}
	reply := appendWords(nil, binary.BigEndian.Uint16(query), status, 1, uint16(len(records)), 0, 0)
	reply = append(reply, question...)
	for _, data := range records {
		reply = appendWords(reply, questionsName, uint16(kind), classInternet, 0, 0, uint16(len(data))) // with a TTL of zero
		reply = append(reply, data...)
	}
	return reply
}

// records returns the data of each record of one type.
func (z Zone) records(kind Type) (records [][]byte) {
	for _, text := range z.IPs {
		if ip := netip.MustParseAddr(text); kind == A && ip.Is4() || kind == AAAA && ip.Is6() {
			records = append(records, ip.AsSlice())
		}
	}
	if kind != SRV {
		return records
	}
	for _, r := range z.SRV {
		data := appendWords(nil, r.Priority, r.Weight, r.Port)
		for _, label := range strings.FieldsFunc(r.Target, func(c rune) bool { return c == '.' }) {
			data = append(append(data, byte(len(label))), label...)
		}
		records = append(records, append(data, 0))
	}
	return records
}

func appendWords(message []byte, words ...uint16) []byte {
	for _, word := range words {
		message = binary.BigEndian.AppendUint16(message, word)
	}
	return message
}
