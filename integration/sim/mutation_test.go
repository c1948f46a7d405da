package sim_test

import (
	"cmp"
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
	kinds    string // of fault, if few seeds show it with all of them
}

var mutations = []mutation{
	{
		name:     "hints",
		edits:    []edit{{"if set == 0 || w.hintless {", "if true {"}},
		symptoms: []string{"stale read"},
	},
	{
		name:     "confirmation",
		edits:    []edit{{"w.N > 1 && w.confirm(s)", "false && w.confirm(s)"}},
		symptoms: []string{"promise 4"},
	},
	{
		name:     "tombstone",
		kinds:    "repair-race,lose-copy,slow",
		edits:    []edit{{"	losses := 0\n", "	losses := 0\nw.exchange(w.live, &meta.Request{Op: meta.Delete, Key: key.Name})\nif true {\nreturn w.finish(out, nil)\n}\n"}, {"keys\"\n	\"github.com/highread-go/memcache/internal/model\"\n)\n\n// delete is", "keys\"\n\"github.com/highread-go/memcache/internal/meta\"\n\"github.com/highread-go/memcache/internal/model\"\n)\n\n// delete is"}},
		symptoms: []string{"stale read"},
	},
	{
		name: "claim", // repair reads the leader, and then adds to the followers
		edits: []edit{
			{"vs, err := w.survey(w.live)\n\tif err != nil {\n\t\treturn err //", "vs, err := w.survey(1)\n\tif err != nil {\n\t\treturn err //"},
			{"		case req.CAS == 0:\n", "case req.CAS == 0 && !model.IsTransient(it.Flags):\nreq.Op = meta.Add\ncase req.CAS == 0:\n"},
		},
		symptoms: []string{"stale read", "promise 5"},
	},
	{
		name:     "comparison", // on the leader, by a conditional write
		edits:    []edit{{"Delta: edit.Delta, CAS: token.CAS,", "Delta: edit.Delta,"}},
		symptoms: []string{"promise 5"},
	},
	{
		name:     "trim", // of no hint that is newer than its round
		edits:    []edit{{"s.covers(holder, epoch, r) && done(r)", "r.Server == s.subject.Hash && done(r)"}},
		kinds:    "hint-race",
		symptoms: []string{"stale read", "left a stale copy"},
	},
	{
		name:     "evidence", // that no hint has been lost
		edits:    []edit{{"	if lost {\n", "	if lost && false {\n"}, {", r.unwitnessed(s))", ")"}},
		kinds:    "cut,lose-records,short-lived",
		symptoms: []string{"stale read", "believed a doubted copy", "promise 4"},
	},
	{
		name:     "lists", // of other clients
		edits:    []edit{{"p == nil || passed.Has(i) {", "p == nil || false && passed.Has(i) {"}},
		symptoms: []string{"stale read"},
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

// The seeds pass without the mutation.
func TestProveThatEachDefenceIsNeeded(t *testing.T) {
	needsProveFlag(t)
	for _, m := range mutations {
		t.Run(m.name, func(t *testing.T) {
			t.Parallel()
			o := overlay{}
			o.edit(t, "../../replica", m.edits...)
			output, err := o.testSeeds(t, "-failures=2", "-kinds="+cmp.Or(m.kinds, "all")).CombinedOutput()
			t.Logf("%s", output)
			require.Error(t, err, "no seed failed")
			require.True(t, slices.ContainsFunc(m.symptoms, func(s string) bool { return strings.Contains(string(output), s) }),
				"it failed with none of %q", m.symptoms)
		})
	}
}
