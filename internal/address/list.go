// Package address reads the addresses of servers. A server's name decides which
// keys it holds, so an address that can work must always yield the same name.
package address

import (
	"errors"
	"fmt"
	"regexp"
	"strings"
	"unicode"

	"github.com/highread-go/memcache/internal/mistake"
)

// Server has the fields of cluster.Server, where they are documented.
type Server struct {
	Name, Network, Addr string
	Weight              int
}

// A Parser reads addresses. The zero value takes only hosts that a resolver could know.
type Parser struct {
	// MadeUpHosts also takes hosts that only the user's own dialer could know.
	MadeUpHosts bool
}

var (
	secret = regexp.MustCompile(`(?i)@|(password|passwd|pwd|secret|token)\s*=`)
	// twemproxy matches host:port:weight and a name, which may look like an address.
	twemproxy = regexp.MustCompile(`^[^\s:]+:\d+:\d+\s+[^\s:=/]+(:\d+)?$`)
)

// Parse reads lists of addresses.
//
// A list is first read as it is written, since a name or a socket's path may
// hold quotes and semicolons. Only if that fails is it taken for pasted text.
func (p Parser) Parse(lists ...string) ([]Server, error) {
	var all []Server
	for _, list := range lists {
		servers, err := each(split(list, ",\n"), p.written)
		if err != nil {
			servers, err = p.pasted(list)
		}
		if err != nil && secret.MatchString(strings.Join(lists, ",")) {
			// The entry may be part of a password, so it is not quoted.
			return nil, errors.New("bad server address: credentials do not belong in an address")
		} else if err != nil {
			return nil, err
		}
		all = append(all, servers...)
	}
	return all, nil
}

func (p Parser) written(entry string) ([]Server, error) {
	server, err := p.entry(entry)
	return []Server{server}, err
}

// pasted reads a list as a file or another program would have it.
func (p Parser) pasted(list string) ([]Server, error) {
	if strings.Contains(list, "\x00") {
		return nil, errors.New("bad server address: it has NUL bytes; if it is from a UTF-16 file, save that as UTF-8")
	}
	return each(split(unwrap(list), ",\n\r"), func(entry string) ([]Server, error) {
		bare := unwrap(strings.TrimPrefix(entry, "- ")) // as in YAML
		server, err := p.pastedEntry(bare)
		if err == nil {
			return []Server{server}, nil
		} else if words, ok := several(bare); ok {
			return each(words, func(word string) ([]Server, error) {
				server, err := p.pastedEntry(word)
				return []Server{server}, p.explain(word, word, err)
			})
		}
		return nil, p.explain(entry, bare, err)
	})
}

// explain adds to an entry's error what was written, and what to write.
func (p Parser) explain(written, bare string, err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("bad server address %.300q: %w%s", written, err, p.advice(bare))
}

// pastedEntry refuses a doubtful name, which would misplace keys if it were
// a piece of the text around the list.
func (p Parser) pastedEntry(entry string) (Server, error) {
	server, err := p.entry(entry)
	if name, _, named := cutName(entry); named {
		if doubt := nameDoubt(name); doubt != "" {
			return Server{}, errors.New(doubt)
		}
	}
	return server, err
}

// several splits addresses that have semicolons or spaces between them. A bare
// word beside a space might be a name, a port or a remark, so then it does not.
func several(text string) (all []string, ok bool) {
	if !strings.Contains(text, ";") && len(strings.Fields(text)) < 2 || strings.HasPrefix(text, "--") {
		return nil, text == ""
	}
	for _, part := range split(text, ";") {
		words := strings.Fields(part)
		for _, word := range words {
			word = unwrap(word)
			vague := len(words) > 1 && !strings.ContainsAny(word, ":/") && !isIP(word)
			if vague || option.MatchString(word) || twemproxy.MatchString(part) {
				return nil, false
			}
			all = append(all, word)
		}
	}
	return all, true
}

// unwrap removes the spaces, invisible marks, quotes and brackets around text.
func unwrap(text string) string {
	const deepest = 8
	for range deepest {
		text = strings.TrimFunc(text, func(r rune) bool { return unicode.IsSpace(r) || unicode.Is(unicode.Cf, r) })
		if inner, quoted := mistake.Unquote(text); quoted {
			text = inner
		} else if bracketed(text) {
			text = text[1 : len(text)-1]
		} else {
			break
		}
	}
	return text
}

// bracketed reports whether text is a list in brackets. Round and curly ones
// count only around quotes, as in Python and Go, for {host} is a placeholder.
func bracketed(text string) bool {
	if len(text) < 2 {
		return false
	}
	inner := text[1 : len(text)-1]
	switch text[:1] + text[len(text)-1:] {
	case "()", "{}":
		return mistake.HasQuote(inner)
	case "[]":
		// The first bracket of "[::1],[::2]" does not pair with the last.
		before, _, closes := strings.Cut(inner, "]")
		return !closes || strings.Contains(before, "[")
	}
	return false
}

// split returns the parts that are not blank, without the space around them.
func split(text, separators string) (parts []string) {
	for part := range strings.FieldsFuncSeq(text, func(r rune) bool { return strings.ContainsRune(separators, r) }) {
		if part = strings.TrimSpace(part); part != "" {
			parts = append(parts, part)
		}
	}
	return parts
}

func each(entries []string, read func(string) ([]Server, error)) (all []Server, err error) {
	for _, entry := range entries {
		servers, err := read(entry)
		if err != nil {
			return nil, err
		}
		all = append(all, servers...)
	}
	return all, nil
}
