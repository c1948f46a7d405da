package sim_test

import (
	"encoding/json"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
)

// An edit replaces text that occurs exactly once.
type edit struct{ old, new string }

// An overlay is edited source files, by their paths. The files on disk stay as they are.
type overlay map[string]string

// edit makes some edits in the Go files that are under root, or in root if it is a file.
func (o overlay) edit(t *testing.T, root string, edits ...edit) {
	t.Helper()
	root, err := filepath.Abs(root)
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
	for _, e := range edits {
		found := 0
		for path, source := range sources {
			if n := strings.Count(source, e.old); n > 0 {
				found += n
				sources[path] = strings.Replace(source, e.old, e.new, 1)
				o[path] = sources[path]
			}
		}
		require.Equal(t, 1, found, "an edit needs %q once in %s; update it to match the code", e.old, root)
	}
}

// testSeeds returns the command that runs TestSeeds, built with the overlay.
func (o overlay) testSeeds(t *testing.T, args ...string) *exec.Cmd {
	if *exactFlag {
		o.makeRuntimeExact(t)
		args = append(args, "-exact", "-worker.built")
	}
	dir, replaced := t.TempDir(), map[string]string{}
	for path, source := range o {
		replaced[path] = filepath.Join(dir, fmt.Sprint(len(replaced), ".go"))
		require.NoError(t, os.WriteFile(replaced[path], []byte(source), 0o600))
	}
	encoded, err := json.Marshal(map[string]map[string]string{"Replace": replaced})
	require.NoError(t, err)
	file := filepath.Join(dir, "overlay.json")
	require.NoError(t, os.WriteFile(file, encoded, 0o600))
	return exec.CommandContext(t.Context(), "go", append([]string{"test", "-vet=off", "-timeout=0", "-overlay", file, "-v", "-run", "^TestSeeds$"}, args...)...)
}

// makeRuntimeExact takes out of Go's runtime what makes two runs of a bubble on
// one processor differ, except for garbage collection.
func (o overlay) makeRuntimeExact(t *testing.T) {
	root, err := exec.CommandContext(t.Context(), "go", "env", "GOROOT").Output()
	require.NoError(t, err)
	file := func(name string) string {
		return filepath.Join(strings.TrimSpace(string(root)), "src", "runtime", name)
	}

	// The order of maps comes from hash keys that are picked at the start, and from rand.
	o.edit(t, file("rand.go"),
		edit{"globalRand.state.Init(*seed)", "globalRand.state.Init([32]byte{1})"},
		edit{"func rand() uint64 {", `func rand() uint64 {
			if b := getg().bubble; b != nil {
				if b.drawnAt != b.now {
					b.drawnAt, b.draws = b.now, 0
				}
				b.draws++
				x := (uint64(b.now) + b.draws<<40) * 0x9e3779b97f4a7c15
				x = (x ^ x>>32) * 0xbf58476d1ce4e5b9
				return x ^ x>>32
			}`})
	o.edit(t, file("synctest.go"), edit{"type synctestBubble struct {", "type synctestBubble struct {\ndrawnAt int64\ndraws uint64"})
	// Which of several ready cases a select takes, and which of several timers fires first.
	o.edit(t, file("select.go"), edit{"j := cheaprandn(uint32(norder + 1))", "j := randn(uint32(norder + 1))"})
	o.edit(t, file("time.go"), edit{"t.rand = cheaprand()", "t.rand = uint32(rand())"})
	// Preemption follows the real clock, and a goroutine that has yielded jumps the queue now and then.
	o.edit(t, file("proc.go"),
		edit{"const forcePreemptNS = 10 * 1000 * 1000", "const forcePreemptNS = 1 << 60"},
		edit{"if pp.schedtick%61 == 0 && ", "if false && "})
}
