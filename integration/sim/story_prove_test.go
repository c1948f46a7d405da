//go:build go1.25

package sim_test

import (
	"testing"

	"github.com/stretchr/testify/require"
)

// storyMutations are bugs that the stories of a plain go test must show.
var storyMutations = map[string]edit{
	"no hints":         {"if set == 0 || w.hintless {", "if true {"},
	"trim newer hints": {"s.covers(holder, epoch, r) && done(r)", "r.Server == s.subject.Hash && done(r)"},
}

func TestStoryMutationsStillApply(t *testing.T) {
	for _, e := range storyMutations {
		overlay{}.edit(t, "../../replica", e)
	}
}

func TestProveThatAShortStoryCanFail(t *testing.T) {
	needsProveFlag(t)
	for name, e := range storyMutations {
		t.Run(name, func(t *testing.T) {
			o := overlay{}
			o.edit(t, "../../replica", e)
			output, err := o.testSeeds(t, "-run=^TestStories$").CombinedOutput() // the later of two flags counts
			t.Logf("%s", output)
			require.Error(t, err, "no story failed")
			require.Regexp(t, `fails:\s+stale: `, string(output))
		})
	}
}
