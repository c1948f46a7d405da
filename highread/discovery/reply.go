package discovery

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"net/netip"
	"strconv"
	"strings"
)

// maxReply has room for well over a thousand nodes.
const maxReply = 256 << 10

// node is one entry of a reply to "config get cluster". One of host and ip may be empty.
type node struct {
	host, ip string
	port     uint16
}

// readNodes reads this, and nothing after it:
//
//	CONFIG cluster 0 <length>
//	<version>
//	<host>|<ip>|<port> <host>|<ip>|<port>
//	END
//
// Line ends and blank lines vary between services, so the reply is read by
// lines and the length is ignored. END shows that it is whole.
func readNodes(r io.Reader) ([]node, error) {
	lines := replyLines{bufio.NewReader(io.LimitReader(r, maxReply))}
	header, err := lines.next()
	if err != nil || header == "END" {
		return nil, err
	}
	if !strings.HasPrefix(header, "CONFIG cluster ") {
		return nil, fmt.Errorf("not a configuration endpoint: it answered %.80q", header)
	}
	version, err := lines.next()
	if err != nil || version == "END" {
		return nil, err
	}
	if _, err := strconv.ParseUint(version, 10, 64); err != nil {
		return nil, fmt.Errorf("want a version number, got %.80q", version)
	}
	list, err := lines.next()
	if err != nil || list == "END" {
		return nil, err
	}
	if end, err := lines.next(); err != nil {
		return nil, err
	} else if end != "END" {
		return nil, fmt.Errorf("want END after the nodes, got %.80q", end)
	}
	var nodes []node
	for entry := range strings.FieldsSeq(list) {
		n, err := parseNode(entry)
		if err != nil {
			return nil, fmt.Errorf("bad node %.120q: %w", entry, err)
		}
		nodes = append(nodes, n)
	}
	return nodes, nil
}

type replyLines struct{ in *bufio.Reader }

// next returns the next line that is not blank, without the space around it.
func (l replyLines) next() (string, error) {
	for {
		line, err := l.in.ReadString('\n')
		line = strings.TrimSpace(line)
		switch {
		case line == "END", line != "" && err == nil:
			return line, nil
		case errors.Is(err, io.EOF):
			return "", fmt.Errorf("the reply was cut short, or is over %d KiB", maxReply>>10)
		case err != nil:
			return "", err
		}
	}
}

func parseNode(entry string) (node, error) {
	fields := strings.Split(entry, "|")
	if len(fields) != 3 || fields[0] == "" && fields[1] == "" {
		return node{}, errors.New("want host|ip|port")
	}
	port, err := strconv.ParseUint(fields[2], 10, 16)
	if err != nil || port == 0 {
		return node{}, errors.New("the port must be from 1 to 65535")
	}
	n := node{port: uint16(port)}
	if fields[0] != "" {
		if n.host, err = checkHost(fields[0]); err != nil {
			return node{}, err
		}
	}
	if fields[1] != "" {
		ip, err := netip.ParseAddr(fields[1])
		if err != nil {
			return node{}, fmt.Errorf("%.80q is not an IP address", fields[1])
		}
		if n.ip, err = checkIP(ip); err != nil {
			return node{}, err
		}
	}
	return n, nil
}
