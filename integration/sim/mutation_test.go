package sim_test

import (
	"encoding/json"
	"flag"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
)

var proveFlag = flag.Bool("prove", false, "prove that the simulator can fail, which builds the client several times")

// A mutation switches off one of the client's defences, in a copy of its source.
type mutation struct {
	name string
	// edits are pairs: text that occurs once in all of replica, and what replaces it.
	edits [][2]string
	// symptoms are what the simulator may say of it.
	symptoms []string
}

var mutations = []mutation{
	{
		name:     "hints",
		edits:    [][2]string{{"if w.unhinted {\n\t\treturn 0", "if true {\n\t\treturn 0"}},
		symptoms: []string{"stale read"},
	},
	{
		name:     "confirmation",
		edits:    [][2]string{{"if w.n > 1 {", "if false {"}},
		symptoms: []string{"promise 4"},
	},
	{
		name:     "tombstone",
		edits:    [][2]string{{"out.Existed = w.deleteAll() || out.Existed", "w.empty(w.live)"}},
		symptoms: []string{"stale read"},
	},
	{
		name: "claim", // repair reads the leader, and then adds
		edits: [][2]string{
			{"if w.survey(true); w.troubled {", "if w.survey(false); w.troubled {"},
			{"if req.CAS = w.views[i].Token.CAS; req.CAS != 0 {", `if req.CAS = w.views[i].Token.CAS; req.CAS == 0 && req.Op == meta.Set {
				add := req
				add.Op = meta.Add
				calls[i] = m.link.Send(w.group, &add)
			} else if req.CAS != 0 {`},
		},
		symptoms: []string{"stale read", "promise 5"},
	},
}

// apply returns the files that the mutation changes, by their paths.
func (m *mutation) apply(t *testing.T) map[string]string {
	root, err := filepath.Abs("../../replica")
	require.NoError(t, err)
	sources := map[string]string{}
	require.NoError(t, filepath.WalkDir(root, func(path string, _ fs.DirEntry, err error) error {
		if err != nil || !strings.HasSuffix(path, ".go") || strings.HasSuffix(path, "_test.go") {
			return err
		}
		source, err := os.ReadFile(path)
		sources[path] = string(source)
		return err
	}))
	changed := map[string]string{}
	for _, edit := range m.edits {
		found := 0
		for path, source := range sources {
			if n := strings.Count(source, edit[0]); n > 0 {
				found += n
				sources[path] = strings.Replace(source, edit[0], edit[1], 1)
				changed[path] = sources[path]
			}
		}
		require.Equal(t, 1, found, "the mutation %q needs %q once in replica; update it to match the code", m.name, edit[0])
	}
	return changed
}

func TestMutationsStillApply(t *testing.T) {
	for _, m := range mutations {
		m.apply(t)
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
			dir, replaced := t.TempDir(), map[string]string{}
			for path, source := range m.apply(t) {
				replaced[path] = filepath.Join(dir, fmt.Sprint(len(replaced), ".go"))
				require.NoError(t, os.WriteFile(replaced[path], []byte(source), 0o600))
			}
			overlay, err := json.Marshal(map[string]map[string]string{"Replace": replaced})
			require.NoError(t, err)
			require.NoError(t, os.WriteFile(filepath.Join(dir, "overlay.json"), overlay, 0o600))

			output, err := exec.CommandContext(t.Context(), "go", "test", "-vet=off", "-overlay", filepath.Join(dir, "overlay.json"),
				".", "-v", "-run", "^TestSeeds$", "-failures=1").CombinedOutput()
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
			kinds, err := parseKinds("cut,kill,idle," + k.name)
			require.NoError(t, err)
			for seed := range uint64(200) {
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
