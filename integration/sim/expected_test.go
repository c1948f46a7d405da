//go:build go1.25

package sim_test

import (
	"strings"
	"testing"
)

// expectedFailures names the checks that the client is known to fail, each with its cause.
// They all run. One that passes fails its test until it is taken off this list.
var expectedFailures = map[string]string{
	// Seeds.

	// Short stories.
	storyListFile: "a lost journal or status has sound copies doubted, cleaning deletes what only they hold, and nothing refills a key that is not read",

	// Faults that last.
	"records lost long after a flush: no read is stale":     "a rise in cmd_flush is taken to mean that the server is empty now",
	"a large server returns: it is not listed":              "a full journal keeps ranges in place of keys",
	"it returns to all but one writer: it is not listed":    "a full journal keeps ranges in place of keys",
	"a long split: keys that one side wrote survive":        "a full journal keeps ranges in place of keys",
	"a bad link: readers download little":                   "every reader fetches a large journal at each change",
	"a bad link: readers work little":                       "every reader fetches a large journal at each change",
	"a replaced server: the hints about the old one go":     "only a server that is in the list gets its hints settled",
	"a replaced server: a hit is one request":               "only reads refill a server",
	"a replaced server: the new one is filled":              "only reads refill a server",
	"restarts in turn: keys that nobody reads survive":      "only reads refill a server",
	"a zone is gone for good: a later restart loses no key": "word of hints stays while two servers are down, and an empty copy overrules a doubted one",
}

// conclude fails the test if a named check found problems, or if it was expected to and found none.
func conclude(t *testing.T, name string, problems ...string) {
	t.Helper()
	cause, expected := expectedFailures[name]
	found := strings.Join(problems, "\n\t")
	switch {
	case expected && len(problems) == 0:
		t.Errorf("%q passes now: take it off the list in expected_test.go", name)
	case expected:
		t.Logf("%q fails as expected, because %s:\n\t%s", name, cause, found)
	case len(problems) > 0:
		t.Errorf("%q fails:\n\t%s", name, found)
	}
}
