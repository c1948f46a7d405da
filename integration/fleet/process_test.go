//go:build go1.25

package fleet_test

import (
	"archive/tar"
	"bytes"
	"encoding/gob"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/highread-go/memcache/highread"
)

const (
	firstRelease = "8c78bbf"
	root         = "../.."
)

// A program builds testdata/service, once, and returns its path.
type program func() (string, error)

var (
	errNoRelease = errors.New("this drill needs git, and commit " + firstRelease + " in the repository's history")

	programsDir string
	makeDir     = sync.OnceValue(func() (err error) {
		programsDir, err = os.MkdirTemp("", "highread-drill-")
		return err
	})

	current program = sync.OnceValues(func() (string, error) {
		if err := makeDir(); err != nil {
			return "", err
		}
		return build("testdata/service", "current")
	})
	released program = sync.OnceValues(buildReleased)
)

func removePrograms() { _ = os.RemoveAll(programsDir) }

func build(dir, name string) (string, error) {
	path := filepath.Join(programsDir, name+".exe")
	_, err := output(dir, "go", "build", "-buildvcs=false", "-ldflags=-s -w", "-o", path, ".")
	return path, err
}

func output(dir string, args ...string) ([]byte, error) {
	var complaint bytes.Buffer
	cmd := exec.Command(args[0], args[1:]...)
	cmd.Dir, cmd.Stderr, cmd.Env = dir, &complaint, append(os.Environ(), "GOWORK=off")
	out, err := cmd.Output()
	if err != nil {
		return nil, fmt.Errorf("%s: %w: %s", strings.Join(args, " "), err, &complaint)
	}
	return out, nil
}

// buildReleased uses the release's code with today's dependencies, which need
// neither downloading nor compiling again.
func buildReleased() (string, error) {
	archive, err := output(root, "git", "archive", firstRelease)
	if err != nil {
		return "", fmt.Errorf("%w: %w", errNoRelease, err)
	}
	if err := makeDir(); err != nil {
		return "", err
	}
	tree := filepath.Join(programsDir, firstRelease)
	if err := unpack(archive, tree); err != nil {
		return "", err
	}
	for to, from := range map[string]string{"go.mod": root + "/go.mod", "go.sum": root + "/go.sum", "main.go": "testdata/service/main.go"} {
		content, err := os.ReadFile(from)
		if err == nil {
			err = os.WriteFile(filepath.Join(tree, to), content, 0o644)
		}
		if err != nil {
			return "", err
		}
	}
	if _, err := output(tree, "go", "mod", "edit", "-go=1.26.0"); err != nil {
		return "", err
	}
	return build(tree, "released")
}

func unpack(archive []byte, dir string) error {
	for files := tar.NewReader(bytes.NewReader(archive)); ; {
		file, err := files.Next()
		if errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return err
		}
		if file.Typeflag != tar.TypeReg {
			continue
		}
		path := filepath.Join(dir, file.Name)
		content, err := io.ReadAll(files)
		if err = errors.Join(err, os.MkdirAll(filepath.Dir(path), 0o755), os.WriteFile(path, content, 0o644)); err != nil {
			return err
		}
	}
}

// request and reply are also defined in testdata/service.
type request struct {
	Op    string
	Keys  []string
	Value []byte
	Flags uint32
	TTL   time.Duration
}

type reply struct {
	Found   map[string][]byte
	Settled bool
	Err     string
}

// A process is a running service. It takes one request at a time.
type process struct {
	rig *rig
	in  *gob.Encoder
	out *gob.Decoder
	// exit has it close its client and end, and waits for that.
	exit func() error
}

func (r *rig) launch(p program, config highread.Config) *process {
	r.t.Helper()
	path, err := p()
	if errors.Is(err, errNoRelease) {
		r.t.Skip(err)
	}
	require.NoError(r.t, err)
	cmd := exec.Command(path, config.Namespace, strings.Join(config.Alpha, ","), strings.Join(config.Beta, ","))
	cmd.Stderr, cmd.Env = os.Stderr, append(os.Environ(), "GOMAXPROCS=1") // there are many of them
	in, err := cmd.StdinPipe()
	require.NoError(r.t, err)
	out, err := cmd.StdoutPipe()
	require.NoError(r.t, err)
	require.NoError(r.t, cmd.Start())
	exit := sync.OnceValue(func() error { return errors.Join(in.Close(), cmd.Wait()) })
	r.t.Cleanup(func() { require.NoError(r.t, exit()) })
	return &process{r, gob.NewEncoder(in), gob.NewDecoder(out), exit}
}

func (p *process) try(q request) (a reply, err error) {
	if err = p.in.Encode(q); err == nil {
		err = p.out.Decode(&a)
	}
	if a.Err != "" {
		err = errors.New(a.Err)
	}
	return a, err
}

func (p *process) do(q request) reply {
	p.rig.t.Helper()
	a, err := p.try(q)
	require.NoError(p.rig.t, err, q.Op)
	return a
}
