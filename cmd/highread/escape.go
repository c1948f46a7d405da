package main

import (
	"fmt"
	"strconv"
	"strings"
	"unicode/utf16"
	"unicode/utf8"
)

// escape writes whatever a terminal might act on, or not show, as in a Go string.
func escape(raw string) string {
	var b strings.Builder
	for len(raw) > 0 {
		r, size := utf8.DecodeRuneInString(raw)
		if invalid := r == utf8.RuneError && size == 1; invalid || !strconv.IsPrint(r) {
			b.WriteString(strings.Trim(strconv.Quote(raw[:size]), `"`))
		} else {
			b.WriteRune(r)
		}
		raw = raw[size:]
	}
	return b.String()
}

// escapeJSON is escape for one line of JSON, which stays valid. Package json
// lets DEL, the C1 controls and the direction overrides through.
func escapeJSON(line string) string {
	var b strings.Builder
	for _, r := range line {
		if strconv.IsPrint(r) {
			b.WriteRune(r)
			continue
		}
		for _, unit := range utf16.AppendRune(nil, r) {
			fmt.Fprintf(&b, `\u%04x`, unit)
		}
	}
	return b.String()
}
