//go:build unix

package memproc

import (
	"os"
	"syscall"
)

func suspend(p *os.Process) error { return p.Signal(syscall.SIGSTOP) }

func resume(p *os.Process) error { return p.Signal(syscall.SIGCONT) }

// attributes says how to start the process. memcached refuses to run as root
// unless told a user, so root starts it as nobody. Passing "-u nobody" would not
// do: a process that changes its own user loses its parent-death signal.
func attributes(userGiven bool) *syscall.SysProcAttr {
	const nobody = 65534
	attr := new(syscall.SysProcAttr)
	if os.Geteuid() == 0 && !userGiven {
		attr.Credential = &syscall.Credential{Uid: nobody, Gid: nobody}
	}
	dieWithParent(attr)
	return attr
}
