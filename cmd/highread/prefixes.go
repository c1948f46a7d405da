package main

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"
)

const (
	prefixesShown = 8
	separators    = ":/._-|#"
	// A key may be a secret, such as a session's token. These many bytes of it are
	// shown at most, beyond those that the user typed, if a separator ends them or if none does.
	longestPrefix, longestStub = 16, 4
)

type prefixCount struct {
	Prefix string `json:"prefix"`
	Items  int    `json:"items"`
}

// suggestPrefixes tells the user of a namespace with no keys how the servers'
// keys do begin. It returns the commonest prefixes, the commonest first.
func suggestPrefixes(ctx context.Context, con *console, fleet *fleetFlags) []prefixCount {
	counts, items := map[string]int{}, 0
	err := fleet.sampleKeys(ctx, func(key string) {
		const ownItem = "~hr~" // in the names of journals, leases and the like
		if !strings.Contains(key, ownItem) {
			counts[prefixOf(key, fleet.Namespace)]++
			items++
		}
	})
	var all []prefixCount
	for prefix, n := range counts {
		all = append(all, prefixCount{prefix, n})
	}
	slices.SortFunc(all, func(a, b prefixCount) int { return cmp.Or(b.Items-a.Items, strings.Compare(a.Prefix, b.Prefix)) })
	shown := all[:min(len(all), prefixesShown)]

	var held []string
	for _, p := range shown {
		held = append(held, fmt.Sprintf("%q (%d)", p.Prefix, p.Items))
	}
	if more := len(all) - len(shown); more > 0 {
		held = append(held, fmt.Sprintf("and %d more", more))
	}
	switch {
	case items > 0:
		con.warn("found no key in the namespace %q; in a sample of %d items, keys begin with %s", fleet.Namespace, items, strings.Join(held, ", "))
	case err != nil:
		con.warn("found no key in the namespace %q, and could not look for others: %v", fleet.Namespace, err)
	default:
		con.warn("found no key in the namespace %q, and the servers listed no key in any other", fleet.Namespace)
	}
	return shown
}

// prefixOf guesses a key's namespace: up to the first separator after the key
// parts from the namespace that was given. It never returns the whole key.
func prefixOf(key, given string) string {
	shared := 0
	for shared < min(len(key), len(given)) && key[shared] == given[shared] {
		shared++
	}
	for _, from := range []int{shared, 0} {
		end := from + strings.IndexAny(key[from:], separators) + 1
		if end > from && end <= from+longestPrefix && end < len(key) {
			return key[:end]
		}
	}
	return key[:min(longestStub, len(key)/2)]
}
