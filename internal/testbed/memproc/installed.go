package memproc

import (
	"errors"
	"os"
	"os/exec"
)

// RequireEnv names the environment variable that, when 1, makes a missing
// memcached a failure. CI sets it, so that tests cannot be skipped unnoticed.
const RequireEnv = "HIGHREAD_REQUIRE_MEMCACHED"

// ErrNotInstalled means that there is no memcached to run.
var ErrNotInstalled = errors.New("memcached is not installed: it was not found in PATH")

// Installed reports whether there is a memcached to run.
func Installed() bool {
	_, err := find()
	return err == nil
}

// Required reports whether the environment forbids doing without memcached.
func Required() bool { return os.Getenv(RequireEnv) == "1" }

func find() (string, error) {
	path, err := exec.LookPath("memcached")
	if err != nil {
		return "", ErrNotInstalled
	}
	return path, nil
}
