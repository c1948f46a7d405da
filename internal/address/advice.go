package address

import (
	"fmt"
	"regexp"
	"strings"

	"github.com/highread-go/memcache/internal/mistake"
)

// rewrites turn other clients' syntax, and common slips, into ours. They apply
// in order. Their result is only ever suggested, because those clients place
// keys differently, and their options would be dropped unseen.
var rewrites = []struct {
	from *regexp.Regexp
	to   string
}{
	{regexp.MustCompile(`(?i)^(tcp[46]?|memcached?|inet6?):(//)?`), ""}, // PHP, Dalli, python-memcached
	{regexp.MustCompile(`\s+--(SERVER|SOCKET)=`), ","},                  // libmemcached
	{regexp.MustCompile(`^--(SERVER|SOCKET)=|"`), ""},
	{regexp.MustCompile(`/\?(\d+)`), ":$1"},
	{regexp.MustCompile(`^([^:?]+)(\?.*weight=)`), "$1:11211$2"},
	{regexp.MustCompile(`/?[?;\s](.*&)?weight=(\d+)(&.*)?$`), ":$2"},
	{regexp.MustCompile(`/?(\?.*)?$`), ""},
	{regexp.MustCompile(`^(\S+:\d+:\d+)\s+([^\s:]+)$`), "$2=$1"}, // twemproxy
	{regexp.MustCompile(`^:?(\d{4,5})$`), "localhost:$1"},
	{regexp.MustCompile(`^([^\s:]+)[.\s;]\s*(\d{4,5})$`), "$1:$2"},
	{regexp.MustCompile(`^([[:xdigit:]:]*:[[:xdigit:]]*:[[:xdigit:]]+(%\w+)?):(\d+)$`), "[$1]:$3"},
}

var tlsScheme = regexp.MustCompile(`(?i)^(tls|ssl|memcacheds)://`)

// advice returns what to write in place of a bad entry, as the end of its error.
func (p Parser) advice(entry string) string {
	fixed := entry
	for _, r := range rewrites {
		fixed = r.from.ReplaceAllString(fixed, r.to)
	}
	servers, err := each(split(fixed, ","), func(entry string) ([]Server, error) {
		server, err := p.pastedEntry(entry)
		return []Server{server}, err
	})
	switch {
	case err == nil && len(servers) > 0:
		return fmt.Sprintf("; write %q", fixed)
	case strings.Contains(entry, "#"):
		return "; a list cannot hold a comment"
	case mistake.HasVariable(entry):
		return "; a variable in it was not expanded"
	case tlsScheme.MatchString(entry):
		return "; write host:port, and set Config.TLS"
	case mistake.HasQuote(entry):
		return "; leave out the quotes"
	case strings.ContainsAny(entry, " \t;|"):
		return "; write host:port for each server, with commas between them"
	}
	return ""
}
