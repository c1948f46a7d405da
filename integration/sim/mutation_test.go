package sim_test

import (
	"flag"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
)

var proveFlag = flag.Bool("prove", false, "prove that the simulator can fail, which builds the client several times")

// A mutation switches off one of the client's defences, in a copy of its source.
type mutation struct {
	name  string
	edits []edit // anywhere under replica
	// symptoms are what the simulator may say of it.
	symptoms []string
}

var mutations = []mutation{
	{
		name:     "hints",
		edits:    []edit{{"if w.unhinted {\n\t\treturn 0", "if true {\n\t\treturn 0"}},
		symptoms: []string{"stale read"},
	},
	{
		name:     "confirmation",
		edits:    []edit{{"if w.n > 1 {", "if false {"}},
		symptoms: []string{"promise 4"},
	},
	{
		name:     "tombstone",
		edits:    []edit{{"out.Existed = w.deleteAll() || out.Existed", "w.empty(w.live)"}},
		symptoms: []string{"stale read"},
	},
	{
		name: "claim", // repair reads the leader, and then adds
		edits: []edit{
			{"if w.survey(true); w.troubled {", "if w.survey(false); w.troubled {"},
			{"if req.CAS = w.views[i].Token.CAS; req.CAS != 0 {", `if req.CAS = w.views[i].Token.CAS; req.CAS == 0 && req.Op == meta.Set {
				add := req
				add.Op = meta.Add
				calls[i] = m.link.Send(w.group, &add)
			} else if req.CAS != 0 {`},
		},
		symptoms: []string{"stale read", "promise 5"},
	},
	{
		name:     "comparison", // on the leader, by a conditional write
		edits:    []edit{{"Delta: edit.Delta, CAS: token.CAS,", "Delta: edit.Delta,"}},
		symptoms: []string{"promise 5"},
	},
}

func TestMutationsStillApply(t *testing.T) {
	for _, m := range mutations {
		overlay{}.edit(t, "../../replica", m.edits...)
	}
}

func needsProveFlag(t *testing.T) {
	if !*proveFlag {
		t.Skip("give -prove to run this")
	}
}

// The seeds are CI's, which pass without the mutation.
func TestProveThatEachDefenceIsNeeded(t *testing.T) {
	needsProveFlag(t)
	for _, m := range mutations {
		t.Run(m.name, func(t *testing.T) {
			t.Parallel()
			o := overlay{}
			o.edit(t, "../../replica", m.edits...)
			output, err := o.testSeeds(t, "-failures=1").CombinedOutput()
			t.Logf("%s", output)
			require.Error(t, err, "no seed failed")
			require.True(t, slices.ContainsFunc(m.symptoms, func(s string) bool { return strings.Contains(string(output), s) }),
				"it failed with none of %q", m.symptoms)
		})
	}
}

// When this fails for a kind, the client has been mended, and the kind belongs in CI.
func TestProveThatTheKindsLeftOutBreakPromises(t *testing.T) {
	needsProveFlag(t)
	for _, k := range allKinds {
		if k.breaks == "" {
			continue
		}
		t.Run(k.name, func(t *testing.T) {
			kinds, err := parseKinds("freeze,idle,exit," + k.name)
			require.NoError(t, err)
			for seed := range uint64(100) {
				r := runWatched(t, seed+1, kinds)
				if i := slices.IndexFunc(r.problems, func(p problem) bool { return strings.Contains(p.text, k.symptom) }); i >= 0 {
					r.problems = r.problems[i:]
					t.Log(r.explain(false))
					return
				}
			}
			t.Errorf("no seed shows %q, though %s", k.symptom, k.breaks)
		})
	}
}
