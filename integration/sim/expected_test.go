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
	// No scenario shows this one, so a pass goes unnoticed. Seeds count the keys that fail it, as 70036 does.
	slowLinkDoubts: "its reviews wait for the slow server, and meanwhile it acts on an old verdict",

	// Short stories.
	storyListFile: "a lost journal or status has sound copies doubted or stale ones believed, and an empty or repaired copy overrules a doubted one",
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
