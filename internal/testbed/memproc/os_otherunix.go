//go:build unix && !linux

package memproc

import (
	"bytes"
	"os/exec"
	"strconv"
	"syscall"
)

// dieWithParent can do nothing here: macOS has no parent-death signal.
func dieWithParent(*syscall.SysProcAttr) {}

// stopped reports whether the process has stopped.
func stopped(pid int) (bool, error) {
	state, err := exec.Command("ps", "-o", "state=", "-p", strconv.Itoa(pid)).Output()
	return bytes.HasPrefix(bytes.TrimSpace(state), []byte("T")), err
}
