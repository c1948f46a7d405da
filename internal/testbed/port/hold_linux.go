package port

import (
	"io"
	"os"
	"syscall"
)

// hold binds a socket and never listens on it. Linux skips a bound port when it
// picks one, yet lets a server that asks for it by number listen there, provided
// that both sockets have SO_REUSEADDR. Go and memcached both set it.
func hold() (uint16, io.Closer, error) {
	fd, err := syscall.Socket(syscall.AF_INET, syscall.SOCK_STREAM|syscall.SOCK_CLOEXEC, 0)
	if err != nil {
		return 0, nil, os.NewSyscallError("socket", err)
	}
	socket := os.NewFile(uintptr(fd), "port reservation")
	number, err := bind(fd)
	if err != nil {
		socket.Close()
		return 0, nil, err
	}
	return number, socket, nil
}

func bind(fd int) (uint16, error) {
	if err := syscall.SetsockoptInt(fd, syscall.SOL_SOCKET, syscall.SO_REUSEADDR, 1); err != nil {
		return 0, os.NewSyscallError("setsockopt", err)
	}
	if err := syscall.Bind(fd, &syscall.SockaddrInet4{Addr: loopback.As4()}); err != nil {
		return 0, os.NewSyscallError("bind", err)
	}
	name, err := syscall.Getsockname(fd)
	if err != nil {
		return 0, os.NewSyscallError("getsockname", err)
	}
	return uint16(name.(*syscall.SockaddrInet4).Port), nil
}
