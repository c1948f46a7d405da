package mistake

import (
	"regexp"
	"strings"
	"unicode"
	"unicode/utf8"
)

// ByteOrderMark is what some editors put at the start of a file.
const ByteOrderMark = "\ufeff"

// quotes includes those that word processors put in.
const quotes = "\"'`“”‘’"

// variable matches the syntax of shells, Kubernetes, Windows and templates.
var variable = regexp.MustCompile(`\$[{(A-Z]|%[A-Z_]{2,}%|\{\{|<%`)

// InText says what seems to have been pasted along with a word, or returns "".
func InText(text string) string {
	bare := strings.TrimRight(text, ":")
	switch {
	case strings.Contains(text, ByteOrderMark) || strings.HasPrefix(text, "ï»¿"):
		return "it has a byte-order mark"
	case strings.ContainsFunc(text, Invisible):
		return "it has an invisible character"
	case !utf8.ValidString(text):
		return "it is not UTF-8"
	case strings.Trim(bare, quotes) != bare:
		return "it has quotes"
	case HasVariable(text):
		return "it has a variable that was not expanded"
	}
	return ""
}

// InSecret is InText for text that may well be random, and so may hold any character.
func InSecret(text string) string {
	if _, quoted := Unquote(text); quoted {
		return "it has quotes"
	} else if strings.HasPrefix(text, ByteOrderMark) {
		return "it has a byte-order mark"
	}
	return ""
}

// HasVariable reports whether text still holds what a shell or a template should have replaced.
func HasVariable(text string) bool { return variable.MatchString(text) }

// HasQuote reports whether text has a quote anywhere.
func HasQuote(text string) bool { return strings.ContainsAny(text, quotes) }

// Invisible reports whether r is a space, or does not print.
func Invisible(r rune) bool { return unicode.IsSpace(r) || !unicode.IsPrint(r) }

// Unquote removes the quotes from text that is one quoted string.
func Unquote(text string) (string, bool) {
	for _, pair := range [][2]string{{`"`, `"`}, {"'", "'"}, {"`", "`"}, {"“", "”"}, {"‘", "’"}} {
		if rest, opened := strings.CutPrefix(text, pair[0]); opened {
			if inner, after, closed := strings.Cut(rest, pair[1]); closed && after == "" {
				return inner, true
			}
		}
	}
	return text, false
}
