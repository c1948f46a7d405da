//go:build !unix

package memproc

import (
	"errors"
	"fmt"
	"os"
	"syscall"
)

var errNoSignals = fmt.Errorf("freezing a real memcached needs SIGSTOP: %w", errors.ErrUnsupported)

func suspend(*os.Process) error { return errNoSignals }

func resume(*os.Process) error { return errNoSignals }

func stopped(int) (bool, error) { return false, errNoSignals }

func attributes(bool) *syscall.SysProcAttr { return nil }
