package address

import (
	"net"
	"regexp"
	"slices"
	"strings"

	"github.com/highread-go/memcache/internal/mistake"
)

var (
	// assignment matches a flag or an environment variable that was pasted along with its value.
	assignment = regexp.MustCompile(`^(-|export\s|([A-Z0-9_]*_)?(ALPHA|BETA|GUTTER|SERVERS?|HOSTS?|ADDRS?|ADDRESS(ES)?|URLS?|NODES|MEMCACHED?)$)`)
	// afterPath matches a second path, or another client's port, weight or options.
	afterPath = regexp.MustCompile(`[\s;](unix:)?/|\.sock(et)?[\s;]|:\d+$|\?\w+=|["']$`)
)

// Doubt says why a server that can work was probably not meant, or returns "".
func Doubt(s Server) string {
	if s.Name != s.Addr {
		if doubt := nameDoubt(s.Name); doubt != "" {
			return doubt
		}
	}
	if _, err := (Parser{}).addr(s.Addr); err != nil {
		return "only Config.Dial can reach it: " + err.Error()
	}
	if s.Network == "unix" {
		if afterPath.MatchString(s.Addr) || mistake.HasVariable(s.Addr) {
			return "all of it is taken for the path of one socket"
		}
	} else if host, _, _ := net.SplitHostPort(s.Addr); slices.Contains([]string{"null", "nil", "none", "undefined"}, host) {
		return "the host is what a program prints for a setting that is missing"
	}
	return ""
}

func nameDoubt(name string) string {
	const prefix = "the text before = is taken for the server's name, and "
	if assignment.MatchString(name) {
		return prefix + "it looks like a variable or a flag: give only what follows the ="
	} else if cause := mistake.InText(name); cause != "" {
		return prefix + cause
	} else if strings.Contains(name, ";") {
		return prefix + "it has a semicolon"
	}
	return ""
}
