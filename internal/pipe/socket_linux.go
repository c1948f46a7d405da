//go:build !386

package pipe

import (
	"io"
	"net"
	"os"
	"syscall"
	"time"
	"unsafe"
)

// maxDirect is the most bytes that one direct system call moves. A longer one could hold up a garbage collection.
const maxDirect = 256 << 10

// A socket makes its system calls without telling Go's scheduler. They never
// block, but the kernel often runs another thread first. The scheduler would take
// that for blocking, and move the goroutines to another thread, which costs more than the call.
// A lone Get with a deadline gains 13 to 21%.
//
// A call that did block would stop every goroutine. Each says that it must not, since
// the user can make the socket blocking at any time, as File().Fd() does.
//
// One goroutine may read while another writes. 386 has no numbers for these calls.
type socket struct {
	raw      syscall.RawConn
	in, out  transfer
	awaiting awaiting
}

// A transfer is one direction of a socket. Its state is here so that no call allocates.
type transfer struct {
	trap  uintptr
	data  []byte
	moved int
	errno syscall.Errno
	try   func(fd uintptr) (done bool)
}

// direct returns the best way to use a plain socket.
func direct(conn net.Conn) io.ReadWriter {
	raw, err := conn.(syscall.Conn).SyscallConn()
	if err != nil {
		return conn // whose first use will say why
	}
	s := &socket{raw: raw, in: transfer{trap: syscall.SYS_RECVFROM}, out: transfer{trap: syscall.SYS_SENDTO}}
	s.in.try, s.out.try, s.awaiting.try = s.in.call, s.out.call, s.awaiting.call
	return s
}

func (t *transfer) call(fd uintptr) (done bool) {
	if t.trap == syscall.SYS_SENDTO {
		raceSending(t.data)
	}
	for {
		n, _, errno := syscall.RawSyscall6(t.trap, fd, uintptr(unsafe.Pointer(&t.data[0])), uintptr(len(t.data)), syscall.MSG_DONTWAIT, 0, 0)
		t.moved, t.errno = int(n), errno
		if t.trap == syscall.SYS_RECVFROM && errno == 0 {
			raceReceived(fd, t.data[:n])
		}
		if errno != syscall.EINTR {
			return errno != syscall.EAGAIN
		}
	}
}

// move makes one system call that moves something, after waiting for the socket as needed.
func (t *transfer) move(name string, data []byte, whenReady func(func(uintptr) bool) error) (int, error) {
	t.data = data[:min(len(data), maxDirect)]
	err := whenReady(t.try)
	t.data = nil
	switch {
	case err != nil:
		return 0, err
	case t.errno != 0:
		return 0, os.NewSyscallError(name, t.errno)
	case t.moved == 0:
		return 0, io.EOF
	}
	return t.moved, nil
}

func (s *socket) Read(p []byte) (int, error) {
	if len(p) == 0 {
		return 0, nil
	}
	return s.in.move("read", p, s.raw.Read)
}

func (s *socket) await(limit time.Duration) bool {
	s.awaiting.limit = syscall.NsecToTimespec(int64(limit))
	return s.raw.Control(s.awaiting.try) == nil && s.awaiting.ready
}

// awaiting is the state of an await.
type awaiting struct {
	limit syscall.Timespec
	ready bool
	try   func(fd uintptr)
}

func (w *awaiting) call(fd uintptr) {
	const readable = 1
	poll := struct {
		fd           int32
		asked, found int16
	}{fd: int32(fd), asked: readable}
	// A signal ends it early, which is how the scheduler asks for the processor.
	_, _, _ = syscall.RawSyscall6(syscall.SYS_PPOLL, uintptr(unsafe.Pointer(&poll)), 1, uintptr(unsafe.Pointer(&w.limit)), 0, 0, 0)
	w.ready = poll.found != 0
}

func (s *socket) Write(p []byte) (written int, err error) {
	for n := 0; written < len(p) && err == nil; written += n {
		n, err = s.out.move("write", p[written:], s.raw.Write)
	}
	return written, err
}
