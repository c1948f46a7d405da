//go:build go1.25

package integration_test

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
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/highread-go/memcache/highread"
)

// A release is a commit whose clients may share a fleet with today's.
type release struct {
	commit, dir string
	// program returns the path of testdata/service, built from it.
	program func() (string, error)
}

func newRelease(commit string) *release {
	r := &release{commit: commit}
	r.program = sync.OnceValues(r.build)
	return r
}

var (
	errNoRelease = errors.New("this drill needs git, and the released commits in the repository's history")

	firstRelease, secondRelease = newRelease("8c78bbf"), newRelease("527e429")
)

func removeReleased() {
	_ = os.RemoveAll(firstRelease.dir)
	_ = os.RemoveAll(secondRelease.dir)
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

// build uses the release's code with today's dependencies, which need
// neither downloading nor compiling again.
func (r *release) build() (string, error) {
	archive, err := output("..", "git", "archive", r.commit)
	if err != nil {
		return "", fmt.Errorf("%w: %w", errNoRelease, err)
	}
	if r.dir, err = os.MkdirTemp("", "highread-drill-"); err != nil {
		return "", err
	}
	if err := unpack(archive, r.dir); err != nil {
		return "", err
	}
	for to, from := range map[string]string{"go.mod": "../go.mod", "go.sum": "../go.sum", "main.go": "testdata/service/main.go"} {
		content, err := os.ReadFile(from)
		if err == nil {
			err = os.WriteFile(filepath.Join(r.dir, to), content, 0o644)
		}
		if err != nil {
			return "", err
		}
	}
	if _, err := output(r.dir, "go", "mod", "edit", "-go=1.26.0"); err != nil {
		return "", err
	}
	path := filepath.Join(r.dir, "service.exe")
	_, err = output(r.dir, "go", "build", "-buildvcs=false", "-ldflags=-s -w", "-o", path, ".")
	return path, err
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

// A service is one client, of this release or an earlier one. It takes one request at a time.
type service struct {
	do func(request) reply
	// exit has it close its client and end, and waits for that.
	exit func()
}

// start starts a process of the release.
func (r *release) start(t *testing.T, f *fleet) service {
	t.Helper()
	path, err := r.program()
	if errors.Is(err, errNoRelease) {
		t.Skip(err)
	}
	require.NoError(t, err)
	config := f.Config()
	cmd := exec.Command(path, config.Namespace, strings.Join(config.Alpha, ","), strings.Join(config.Beta, ","))
	cmd.Stderr, cmd.Env = os.Stderr, append(os.Environ(), "GOMAXPROCS=1") // there are many of them
	in, err := cmd.StdinPipe()
	require.NoError(t, err)
	out, err := cmd.StdoutPipe()
	require.NoError(t, err)
	require.NoError(t, cmd.Start())
	exit := sync.OnceFunc(func() { assert.NoError(t, errors.Join(in.Close(), cmd.Wait())) })
	t.Cleanup(exit)
	requests, replies := gob.NewEncoder(in), gob.NewDecoder(out)
	return service{exit: exit, do: func(q request) (a reply) {
		t.Helper()
		require.NoError(t, requests.Encode(q))
		require.NoError(t, replies.Decode(&a))
		require.Empty(t, a.Err, q.Op)
		return a
	}}
}

// current starts a client in this process, which takes the requests that the drills of hints make.
func current(t *testing.T, f *fleet) service {
	c := f.NewClient()
	return service{exit: func() { assert.NoError(t, c.Close()) }, do: func(q request) (a reply) {
		t.Helper()
		var err error
		switch q.Op {
		case "get all":
			a.Found, err = c.GetMulti(ctx, q.Keys)
			a.Settled = !slices.ContainsFunc(c.Health(), func(h highread.ServerHealth) bool { return h.Up && doubted(h) })
		case "set all":
			err = trySetAll(c, q.Keys, string(q.Value))
		case "delete all":
			err = c.DeleteMulti(ctx, q.Keys)
		case "flush":
			err = c.Flush(ctx)
		case "cut":
			c.Cut(f.Servers()[slices.Index(addresses(f.Servers()...), q.Keys[0])])
		default:
			err = errors.ErrUnsupported
		}
		require.NoError(t, err, q.Op)
		return a
	}}
}
