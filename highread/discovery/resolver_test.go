package discovery_test

import (
	"context"
	"net"
	"net/netip"
	"sync"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/net/dns/dnsmessage"
)

// zone is what the test's DNS server says about every name.
type zone struct {
	ips     []string
	srv     []net.SRV
	failing dnsmessage.Type // answered with SERVFAIL
}

// startResolver returns a resolver that asks only a DNS server on loopback.
func startResolver(t *testing.T, z zone) *net.Resolver {
	t.Helper()
	socket, err := net.ListenPacket("udp", "127.0.0.1:0")
	require.NoError(t, err)
	var serving sync.WaitGroup
	t.Cleanup(func() {
		_ = socket.Close()
		serving.Wait()
	})
	serving.Go(func() {
		buffer := make([]byte, 1500)
		for {
			n, peer, err := socket.ReadFrom(buffer)
			if err != nil {
				return
			}
			var query dnsmessage.Message
			if !assert.NoError(t, query.Unpack(buffer[:n])) {
				return
			}
			packed, err := z.answer(query).Pack()
			assert.NoError(t, err)
			_, _ = socket.WriteTo(packed, peer) // a lost answer fails the lookup
		}
	})
	return &net.Resolver{PreferGo: true, Dial: func(ctx context.Context, _, _ string) (net.Conn, error) {
		return new(net.Dialer).DialContext(ctx, "udp", socket.LocalAddr().String())
	}}
}

func (z zone) answer(query dnsmessage.Message) *dnsmessage.Message {
	question := query.Questions[0]
	reply := &dnsmessage.Message{
		Header:    dnsmessage.Header{ID: query.ID, Response: true, Authoritative: true, RecursionAvailable: true},
		Questions: query.Questions,
	}
	if question.Type == z.failing {
		reply.RCode = dnsmessage.RCodeServerFailure
		return reply
	}
	add := func(kind dnsmessage.Type, body dnsmessage.ResourceBody) {
		if kind == question.Type {
			header := dnsmessage.ResourceHeader{Name: question.Name, Class: dnsmessage.ClassINET}
			reply.Answers = append(reply.Answers, dnsmessage.Resource{Header: header, Body: body})
		}
	}
	for _, text := range z.ips {
		if ip := netip.MustParseAddr(text); ip.Is4() {
			add(dnsmessage.TypeA, &dnsmessage.AResource{A: ip.As4()})
		} else {
			add(dnsmessage.TypeAAAA, &dnsmessage.AAAAResource{AAAA: ip.As16()})
		}
	}
	for _, r := range z.srv {
		add(dnsmessage.TypeSRV, &dnsmessage.SRVResource{
			Priority: r.Priority, Weight: r.Weight, Port: r.Port, Target: dnsmessage.MustNewName(r.Target),
		})
	}
	return reply
}
