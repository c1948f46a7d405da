package main

import (
	"bufio"
	"errors"
	"fmt"
	"net"
	"strconv"
	"strings"

	bradfitz "github.com/bradfitz/gomemcache/memcache"

	"github.com/highread-go/memcache/highread"
	"github.com/highread-go/memcache/highread/highreadtest"
)

// fullFleets hold the same keys, and have no room for more.
type fullFleets struct{ oneCopy, fourCopies *highreadtest.Fleet }

func withFullFleets(keys int, do func(fullFleets) error) error {
	// A server has room for its share of the keys, and a page or two.
	const itemBytes, servers = 192, 8
	memory := func(copies int) highreadtest.Option {
		return highreadtest.Args("-m", strconv.Itoa(keys*copies/servers*itemBytes>>20+2))
	}
	return withFleet(4, func(one *highreadtest.Fleet) error {
		return withFleet(4, func(four *highreadtest.Fleet) error {
			if err := errors.Join(overfillOneCopy(one, keys), overfillFourCopies(four, keys)); err != nil {
				return fmt.Errorf("filling the servers: %w", err)
			}
			return do(fullFleets{one, four})
		}, memory(4))
	}, memory(1))
}

func overfillOneCopy(fleet *highreadtest.Fleet, keys int) error {
	var list bradfitz.ServerList
	if err := list.SetServers(addresses(fleet)...); err != nil {
		return err
	}
	return overfill(fleet, keys, func(key string, store func(addr string)) error {
		addr, err := list.PickServer(key)
		if err == nil {
			store(addr.String())
		}
		return err
	})
}

func overfillFourCopies(fleet *highreadtest.Fleet, keys int) error {
	client, err := highread.New(fleet.Config())
	if err != nil {
		return err
	}
	defer client.Close()
	return overfill(fleet, keys, func(key string, store func(addr string)) error {
		copies, err := client.Locate(key)
		for _, id := range copies {
			store(id.Addr)
		}
		return err
	})
}

// overfill stores more keys than fit, the most popular last. It writes to the
// sockets itself, since a client would take a minute.
func overfill(fleet *highreadtest.Fleet, keys int, place func(key string, store func(addr string)) error) error {
	conns, out := map[string]net.Conn{}, map[string]*bufio.Writer{}
	for _, addr := range addresses(fleet) {
		conn, err := net.Dial("tcp", addr)
		if err != nil {
			return err
		}
		defer conn.Close()
		conns[addr], out[addr] = conn, bufio.NewWriterSize(conn, 64<<10)
	}
	rest := fmt.Sprintf(" %d q\r\n%s\r\n", asideValue, make([]byte, asideValue))
	var key string
	store := func(addr string) {
		for _, part := range [...]string{"ms ", key, rest} {
			_, _ = out[addr].WriteString(part) // Flush has the error
		}
	}
	for rank := keys + 150_000; rank >= 0; rank-- {
		key = storedKey(rank)
		if err := place(key, store); err != nil {
			return err
		}
	}
	for _, s := range fleet.Servers() {
		_, _ = out[s.Addr()].WriteString("mn\r\n")
		if err := out[s.Addr()].Flush(); err != nil {
			return err
		}
		if err := awaitEnd(conns[s.Addr()]); err != nil {
			return err
		} else if s.Stat("evictions") == 0 {
			return fmt.Errorf("%s has evicted nothing", s.Addr())
		}
	}
	return nil
}

// awaitEnd passes over refusals. At this speed a server now and then finds nothing to evict.
func awaitEnd(conn net.Conn) error {
	in := bufio.NewReader(conn)
	for {
		switch line, err := in.ReadString('\n'); {
		case err != nil || line == "MN\r\n":
			return err
		case !strings.Contains(line, "out of memory"):
			return fmt.Errorf("%s answered %q", conn.RemoteAddr(), line)
		}
	}
}

func addresses(fleet *highreadtest.Fleet) (addrs []string) {
	for _, s := range fleet.Servers() {
		addrs = append(addrs, s.Addr())
	}
	return addrs
}
