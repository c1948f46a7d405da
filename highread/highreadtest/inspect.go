package highreadtest

import (
	"errors"
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/highread-go/memcache/internal/model"
	"github.com/highread-go/memcache/internal/testbed/rawcmd"
)

// Peek returns what the server holds under storedKey, asking it directly. It
// causes no repair and does not mark the item as used. The key is the one on the
// server, so it includes the namespace. A marker shows as an empty value.
//
// A killed server holds nothing. A frozen one cannot be asked: trying is a
// failure of the harness.
func (s *Server) Peek(storedKey string) (value []byte, found bool) {
	err := s.ask(func(target rawcmd.Target) error {
		if storedKey == "" || strings.ContainsAny(storedKey, " \r\n\x00") {
			return errors.New("no stored key is empty or holds a space, line break or NUL")
		}
		reply, err := target.Send("mg " + storedKey + " v u f\r\n")
		// A Delete returns just before its last marker has gone.
		for looks := 0; looks < 50 && strings.HasPrefix(reply, fmt.Sprintf("VA 0 f%d\r", model.Tombstone)); looks++ {
			time.Sleep(2 * time.Millisecond)
			reply, err = target.Send("mg " + storedKey + " v u f\r\n")
		}
		if err != nil {
			return err
		}
		switch status, block, _ := strings.Cut(reply, "\r\n"); {
		case strings.HasPrefix(status, "VA "):
			value, found = []byte(strings.TrimSuffix(block, "\r\n")), true
		case status != "EN":
			return fmt.Errorf("the server said %q", reply)
		}
		return nil
	})
	if !errors.Is(err, errKilled) {
		s.report(fmt.Sprintf("peek at %q", storedKey), err)
	}
	return value, found
}

// Command sends protocol text directly to the server and returns its whole reply,
// line ends included. Use it to plant or remove data behind the clients' backs:
//
//	server.Command("set key 0 0 3\r\nold") // "STORED\r\n"
//
// A missing final line end is added. The text may hold several commands, except
// that "lru_crawler metadump" must be alone. An error line is a reply like any
// other, but a killed or frozen server is a failure of the harness.
func (s *Server) Command(text string) string {
	if !strings.HasSuffix(text, "\n") {
		text += "\r\n"
	}
	var reply string
	s.report(fmt.Sprintf("command %.60q", text), s.ask(func(target rawcmd.Target) (err error) {
		reply, err = target.Send(text)
		return err
	}))
	return reply
}

// Stat returns a number from the server's "stats", such as "curr_items" or
// "cmd_get". An unknown name, or a killed or frozen server, is a failure of the
// harness.
//
// The numbers include the harness's own traffic: Stat, Peek and Command each
// open a connection, and Peek counts as a get.
func (s *Server) Stat(name string) uint64 {
	var n uint64
	s.report(fmt.Sprintf("stat %q", name), s.ask(func(target rawcmd.Target) error {
		stats, err := target.Stats("stats")
		if err != nil {
			return err
		}
		text, ok := stats[name]
		if !ok {
			return errors.New("the server has no such statistic")
		}
		n, err = strconv.ParseUint(text, 10, 64)
		return err
	}))
	return n
}
