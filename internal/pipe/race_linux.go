//go:build race && !386

package pipe

import (
	"runtime"
	"syscall"
	"unsafe"
)

// The race detector cannot see a direct system call, so these tell it what package syscall would have.
//
// That package orders every successful read after all earlier writes. It does so through a
// variable of its own, which only its Read and Write reach, so each is called to move nothing.
// Without that, a program whose server runs in the same process would get false reports.

// raceSending comes before data is sent.
func raceSending(data []byte) {
	runtime.RaceReadRange(unsafe.Pointer(unsafe.SliceData(data)), len(data))
	_, _ = syscall.Write(-1, nil) // it is noted before it fails
}

// raceReceived comes after data has been received from a socket.
func raceReceived(fd uintptr, data []byte) {
	runtime.RaceWriteRange(unsafe.Pointer(unsafe.SliceData(data)), len(data))
	_, _ = syscall.Read(int(fd), nil) // Linux returns at once, even if the socket is blocking
}
