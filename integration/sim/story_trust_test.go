//go:build go1.25

package sim_test

import (
	"regexp"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
)

// A trustRule is one rule for believing a copy, an edit that switches it off, and the shortest story that then does harm.
// A story needs the rule even where a limit would excuse the harm.
type trustRule struct {
	name  string
	off   edit
	story string
	harm  storyHarm
	// test stands in for a story that takes other events: a change of list, of address or of release, or a return at a given time.
	test string
}

const reviewRules = "../../replica/internal/status TestReviewRules/"

var trustRules = []trustRule{
	{name: "a missed write leaves a hint", off: edit{"if set == 0 || w.hintless {", "if true {"}, story: "1+1/cut-a1,ann-sets", harm: harmStale},
	{
		name: "a round removes no hint that is newer than itself", off: edit{"s.covers(holder, epoch, r) && done(r)", "r.Server == s.subject.Hash && done(r)"},
		story: "2+2/bob-starts,cut-a1-from-ann,ann-races", harm: harmStale,
	},
	{
		name: "a server is doubted if all the journals of a hint are lost", off: edit{"	if lost {\n", "	if lost && false {\n"},
		story: "3+3/cut-a1,ann-sets,ann-exits,restart-a2,restart-b1,restart-b2", harm: harmStale,
	},
	{name: "fewer than all are no loss", off: edit{"self) >= fewest", "self) >= min(fewest, 1)"}, test: reviewRules + "hints_survive_in_the_last"},
	{
		name: "a client that reaches none of them stays off the server", off: edit{"if t.verdict.Withheld ||", "if false ||"},
		story: "3+3/cut-a1-from-ann,ann-sets,ann-exits,cut-a2,cut-b1,cut-b2", harm: harmStale,
	},
	{name: "a client that has them need not", off: edit{"memo.Kept && t.fate", "false && t.fate"}, test: reviewRules + "they_do_not_if_a_client_still_has_them"},
	{name: "hints that stay out of reach are lost", off: edit{">= timing.Hidden\n", ">= 1e6*timing.Hidden\n"}, test: reviewRules + "hints_that_stay_out_of_reach"},
	{
		name: "a server is unsure if the other cluster has evicted its records", off: edit{"case evicted && !witness[far]:", "case false && evicted && !witness[far]:"},
		story: "1+1/cut-a1,ann-sets,ann-exits,evict-b1", harm: harmStale,
	},
	{
		name: "one that has lost its status is judged by the others'", off: edit{"if other.Status != nil && !s.Empty {", "if false {"},
		story: "2+2/cut-a1,cut-a2,ann-sets,ann-exits,evict-a1,evict-b1,evict-b2", harm: harmStale,
	},
	{
		name: "an empty copy on a server that awaits refilling is no vote", off: edit{" && !p.Trust.Unfilled()\n}", "\n}"},
		story: "1+1/evict-a1,bob-starts,restart-a1", harm: harmLost,
	},
	{
		name: "a server is doubted if all the others restart unseen", off: edit{"restarted[1]) > 0:", "restarted[1]) > 9:"},
		story: "2+2/cut-a1,ann-sets,ann-exits,restart-a2,restart-b1,restart-b2", harm: harmStale,
	},
	{name: "it waits for those that are down", off: edit{"waits := r.awaitsWitness(s) &&", "waits := false &&"}, test: ". TestHoldersThatRestartUnseenAreJudgedTogether"},
	{
		name: "a status notes the servers that were seen to go", off: edit{"was.Excused = peer.excused(was)", "was.Excused = false"},
		story: "2+2/kill-a1,kill-a2,kill-b1", harm: harmLost,
	},
	{
		name: "so does the status of one that has returned", off: edit{"next.Succeeds = s.SeenToGo", "next.Succeeds = 0"},
		story: "2+2/restart-a1,restart-a2,restart-b1,cut-b2", harm: harmLost,
	},
	{
		name: "an evicted status is seen to go too", off: edit{"if !call.OK() && rec.SeenToGo == 0 {", "if false {"},
		story: "2+2/evict-a1,kill-b1,ann-sets,kill-a1,kill-b2", harm: harmLost,
	},
	{
		name: "so is one that came after its journal", off: edit{"		was.ID = s.Status.ID\n", "		_ = was\n"},
		story: "2+2/restart-a1,kill-a2,kill-b1,ann-sets,kill-a1", harm: harmLost,
	},
	{name: "a name that has led to another process is doubted", off: edit{"if r.contested(s) {", "if false {"}, test: reviewRules + "a_name_that_has_led"},
	{name: "so is a server that missed a whole deploy", off: edit{"if !s.Empty && term < r.dropped {", "if false {"}, test: reviewRules + "a_server_that_missed_a_whole"},
	{name: "an older client's word of hints counts as marks", off: edit{"if s.Marked ||", "if true ||"}, test: reviewRules + "an_older_client's_word"},
}

func TestTrustRules(t *testing.T) {
	var edits []edit
	for _, rule := range trustRules {
		edits = append(edits, rule.off)
		if rule.story == "" {
			continue
		}
		t.Run(rule.name, func(t *testing.T) {
			for _, f := range storyNamed(t, rule.story).play(t, storySeed) {
				require.NotEqual(t, rule.harm, f.Harm, f.Words)
			}
		})
	}
	overlay{}.edit(t, "../../replica", edits...) // each still matches the code
}

func TestProveThatEachRuleOfTrustIsNeeded(t *testing.T) {
	needsProveFlag(t)
	for _, rule := range trustRules {
		t.Run(rule.name, func(t *testing.T) {
			o := overlay{}
			o.edit(t, "../../replica", rule.off)
			where, name := ".", "TestTrustRules/"+regexp.QuoteMeta(strings.ReplaceAll(rule.name, " ", "_"))
			if rule.test != "" {
				where, name, _ = strings.Cut(rule.test, " ")
			}
			output, err := o.testSeeds(t, "-run="+name, where).CombinedOutput() // the later of two flags counts
			require.Error(t, err, "%s passes without it:\n%s", name, output)
			require.Regexp(t, `Error: +\t(Should|Not equal)`, string(output))
		})
	}
}
