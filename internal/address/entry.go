package address

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"path"
	"regexp"
	"strconv"
	"strings"

	"github.com/highread-go/memcache/internal/mistake"
)

const (
	defaultPort = 11211
	maxWeight   = 1_000_000
	maxPath     = 107 // of a socket, on Linux; other systems allow less
)

var (
	// option matches another client's setting, whose "=" would otherwise make a server of its value.
	option = regexp.MustCompile(`(?i)([?&]\w+=|\bweight=|^password=)[\w-]*$|=(true|false)$`)
	// socketList matches a socket with another address after it.
	socketList = regexp.MustCompile(`\.sock(et)?[\s;]+([^\s;]+=)?(/|unix:/|[^\s;/]+:\d+($|[\s;:]))|\r/`)
)

var errList = errors.New("the host must be one host, not a list")

// Join returns the address of one host and its port, or of one socket, whose port is ignored.
func (p Parser) Join(host string, port int) (string, error) {
	if host = strings.TrimSpace(host); !isSocket(host) {
		host = unwrap(host)
	}
	entry := host
	if !isSocket(host) {
		host = strings.Trim(host, "[]")
		if strings.Contains(host, ":") && !isIP(strings.TrimSpace(host)) {
			return "", errors.New("give the host alone, without its port or a scheme")
		}
		entry = net.JoinHostPort(host, strconv.Itoa(port))
	}
	if strings.ContainsAny(entry, ",\n") {
		return "", errList
	}
	servers, err := p.Parse(entry)
	if len(servers) > 1 {
		return "", errList
	}
	return entry, err
}

func isSocket(addr string) bool { return strings.HasPrefix(strings.TrimPrefix(addr, "unix:"), "/") }

// entry reads exactly one address, with its name if it has one.
func (p Parser) entry(entry string) (Server, error) {
	name, addr, named := cutName(entry)
	if !named {
		return p.addr(entry)
	}
	if name == "" || strings.ContainsFunc(name, mistake.Invisible) {
		return Server{}, errors.New("the name before = must be one word")
	}
	if option.MatchString(entry) && !strings.ContainsAny(addr, ":/") {
		return Server{}, errors.New("an address takes no options")
	}
	server, err := p.addr(addr)
	server.Name = name
	return server, err
}

func cutName(entry string) (name, addr string, named bool) {
	name, addr, named = strings.Cut(entry, "=")
	return strings.TrimSpace(name), strings.TrimSpace(addr), named && !strings.Contains(name, "/")
}

func (p Parser) addr(addr string) (Server, error) {
	if socket, unix := strings.CutPrefix(addr, "unix:"); strings.HasPrefix(socket, "/") {
		return p.socket(socket)
	} else if unix && (socket == "" || strings.Trim(socket, "0123456789: ") != "") || strings.HasPrefix(addr, "./") {
		return Server{}, errors.New("a socket needs an absolute path")
	}
	if strings.Contains(addr, "://") {
		return Server{}, errors.New("want host:port, not a URL")
	}
	host, numbers, err := splitHost(addr)
	if err == nil {
		err = p.CheckHost(host, len(numbers) > 0)
	}
	if err != nil {
		return Server{}, err
	}
	if len(numbers) > 2 {
		return Server{}, errors.New("too many colons; an IPv6 address goes in brackets")
	}
	port, weight := defaultPort, 1
	if len(numbers) > 0 {
		port, err = parseNumber("port", numbers[0], 65535)
	}
	if len(numbers) > 1 && err == nil {
		weight, err = parseNumber("weight", numbers[1], maxWeight)
	}
	addr = net.JoinHostPort(host, strconv.Itoa(port))
	return Server{Name: addr, Network: "tcp", Addr: addr, Weight: weight}, err
}

func (p Parser) socket(written string) (Server, error) {
	socket := path.Clean(written)
	switch {
	case socketList.MatchString(written):
		return Server{}, errors.New("this is more than a socket's path")
	case !p.MadeUpHosts && (socket == "/" || len(socket) > maxPath || strings.Contains(socket, "\x00")):
		return Server{}, fmt.Errorf("a socket's path names a file, in at most %d bytes", maxPath)
	}
	return Server{Name: socket, Network: "unix", Addr: socket, Weight: 1}, nil
}

// splitHost returns the canonical host and the colon-separated fields after it.
func splitHost(addr string) (host string, fields []string, err error) {
	if ip, err := netip.ParseAddr(addr); err == nil {
		return ip.String(), nil, nil
	}
	if inner, bracketed := strings.CutPrefix(addr, "["); bracketed {
		inner, rest, closed := strings.Cut(inner, "]")
		ip, err := netip.ParseAddr(strings.TrimSpace(inner))
		fields = strings.Split(rest, ":")
		if !closed || err != nil || strings.TrimSpace(fields[0]) != "" {
			return "", nil, errors.New("want [IPv6 address]:port")
		}
		return ip.String(), fields[1:], nil
	}
	fields = strings.Split(addr, ":")
	return strings.ToLower(strings.TrimSpace(fields[0])), fields[1:], nil
}

func parseNumber(what, text string, limit int) (int, error) {
	text = strings.TrimSpace(text)
	n, err := strconv.Atoi(text)
	if err != nil || n < 1 || n > limit {
		return 0, fmt.Errorf("the %s must be a number from 1 to %d, got %.40q", what, limit, text)
	}
	return n, nil
}
