// Package rawcmd sends protocol text straight to a memcached, for tests. It
// shares no code with the client, so that it can be a witness against it.
package rawcmd

import (
	"bufio"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"strings"
	"time"
)

// timeout is generous, because it only has to turn a hang into an error.
const timeout = 10 * time.Second

// A Target is a server to talk to.
type Target struct {
	Addr string
	// Dial, if set, makes the connections. They must have a CloseWrite method.
	Dial func(ctx context.Context, network, addr string) (net.Conn, error)
	// TLS, if set, secures them.
	TLS *tls.Config

	login string // "user password", or empty
}

// NewTarget describes the server at addr that was started with the memcached
// arguments args. If they name a password file, its first entry is used.
func NewTarget(addr string, args []string) (Target, error) {
	path := authFile(args)
	if path == "" {
		return Target{Addr: addr}, nil
	}
	text, err := os.ReadFile(path)
	if err != nil {
		return Target{}, fmt.Errorf("read the password file: %w", err)
	}
	first, _, _ := strings.Cut(string(text), "\n")
	return Target{Addr: addr, login: strings.Replace(strings.TrimSpace(first), ":", " ", 1)}, nil
}

func authFile(args []string) (path string) {
	for i, arg := range args {
		if (arg == "-Y" || arg == "--auth-file") && i+1 < len(args) {
			path = args[i+1]
		} else if rest, ok := strings.CutPrefix(arg, "-Y"); ok {
			path = rest
		} else if rest, ok := strings.CutPrefix(arg, "--auth-file="); ok {
			path = rest
		}
	}
	return path
}

// Send writes text on a new connection and returns everything that the server
// says in reply. The text may hold any number of commands, except that a
// metadump must be alone.
func (t Target) Send(text string) (string, error) {
	conn, err := t.connect()
	if err != nil {
		return "", err
	}
	defer conn.Close()
	in := bufio.NewReader(conn)
	if err := t.logIn(conn, in); err != nil {
		return "", err
	}
	if strings.HasPrefix(text, "lru_crawler metadump") {
		return dump(conn, in, text)
	}

	// Hanging up our half makes the server hang up after its last reply, so
	// there is no need to know how each reply ends. Writing alongside the read
	// keeps a long script from filling the buffers in both directions.
	written := make(chan struct{})
	go func() {
		defer close(written)
		// A failure here shows in the read too, unless the server has said its
		// last word, as after quit.
		_, _ = io.WriteString(conn, text)
		_ = conn.CloseWrite()
	}()
	reply, err := io.ReadAll(in)
	<-written
	return string(reply), err
}

// A stream is a connection that can hang up its sending half.
type stream interface {
	net.Conn
	CloseWrite() error
}

func (t Target) connect() (stream, error) {
	ctx, cancel := context.WithTimeout(context.Background(), timeout)
	defer cancel()
	dial := t.Dial
	if dial == nil {
		dial = new(net.Dialer).DialContext
	}
	conn, err := dial(ctx, "tcp", t.Addr)
	if err != nil {
		return nil, err
	}
	raw, ok := conn.(stream)
	if !ok {
		conn.Close()
		return nil, fmt.Errorf("a %T cannot hang up one half", conn)
	}
	if err := raw.SetDeadline(time.Now().Add(timeout)); err != nil {
		raw.Close()
		return nil, err
	}
	if t.TLS == nil {
		return raw, nil
	}
	config := t.TLS.Clone()
	config.ServerName, _, _ = net.SplitHostPort(t.Addr) // it has just been dialled
	s := secured{tls.Client(raw, config), raw}
	// Left to the first read and write, one would wait for the other on a mutex, and stop virtual time.
	if err := s.Handshake(); err != nil {
		raw.Close()
		return nil, err
	}
	return s, nil
}

// secured is TLS over raw.
type secured struct {
	*tls.Conn
	raw stream
}

// CloseWrite hangs up the socket's half too. That keeps it readable, and
// memcached then finds the commands that it has decrypted and not yet run.
func (s secured) CloseWrite() error { return errors.Join(s.Conn.CloseWrite(), s.raw.CloseWrite()) }

func (t Target) logIn(conn net.Conn, in *bufio.Reader) error {
	if t.login == "" {
		return nil
	}
	if _, err := fmt.Fprintf(conn, "set auth 0 0 %d\r\n%s\r\n", len(t.login), t.login); err != nil {
		return err
	}
	reply, err := in.ReadString('\n')
	if err == nil && reply != "STORED\r\n" {
		return fmt.Errorf("log in: the server said %q", reply)
	}
	return err
}

// dump reads a metadump to its last line. It cannot hang up first, since
// memcached would abandon the dump.
func dump(conn net.Conn, in *bufio.Reader, text string) (string, error) {
	if _, err := io.WriteString(conn, text); err != nil {
		return "", err
	}
	var reply strings.Builder
	for {
		line, err := in.ReadString('\n')
		reply.WriteString(line)
		if err != nil || !strings.HasPrefix(line, "key=") && line != "OK\r\n" {
			return reply.String(), err
		}
	}
}

// Stats returns the values that a command such as "stats settings" lists.
func (t Target) Stats(command string) (map[string]string, error) {
	reply, err := t.Send(command + "\r\n")
	if err != nil {
		return nil, err
	}
	if !strings.HasSuffix(reply, "END\r\n") {
		return nil, fmt.Errorf("%s: the server said %q", command, reply)
	}
	stats := make(map[string]string)
	for line := range strings.Lines(reply) {
		if rest, ok := strings.CutPrefix(strings.TrimSpace(line), "STAT "); ok {
			name, value, _ := strings.Cut(rest, " ")
			stats[name] = value
		}
	}
	return stats, nil
}
