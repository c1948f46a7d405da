package memserver

import (
	"errors"
	"fmt"
	"os"
	"strconv"
	"strings"
)

const (
	kib = 1 << 10
	mib = 1 << 20
)

// settings is what the command line decides.
type settings struct {
	layout
	memoryFile string // -e
	noEvict    bool   // -M
	noDump     bool
	noFlush    bool
	shutdown   bool
	// logins holds "user:password" entries. Nil means no authentication.
	logins []string
}

// layout is the settings that a warm restart must keep.
type layout struct {
	maxBytes int     // -m
	maxItem  int     // -I
	minSpace int     // -n
	factor   float64 // -f
	pageSize int
	noCAS    bool
}

// parseArgs reads a memcached command line. As with getopt, a value may be
// attached (-I2m) or follow (-I 2m), and the last of a repeated option wins.
func parseArgs(args []string) (settings, error) {
	s := settings{layout: layout{maxBytes: 64 * mib, maxItem: mib, minSpace: 48, factor: 1.25}}
	switches := map[string]*bool{"-C": &s.noCAS, "-X": &s.noDump, "-F": &s.noFlush, "-M": &s.noEvict, "-A": &s.shutdown}
	options := map[string]func(string) error{
		"-e": func(path string) error { s.memoryFile = path; return nil },
		"-f": s.setFactor,
		"-n": s.setMinSpace,
		"-I": s.setMaxItem,
		"-m": s.setMaxBytes,
		"-Y": s.loadLogins,
		"-t": func(string) error { return nil }, // every connection has its own goroutine
	}
	for i := 0; i < len(args); i++ {
		arg := args[i]
		if on, ok := switches[arg]; ok {
			*on = true
			continue
		}
		name := arg[:min(2, len(arg))]
		set, ok := options[name]
		if !ok {
			return settings{}, fmt.Errorf("argument %q needs real memcached: the in-process server knows only -A, -C, -e, -f, -F, -I, -m, -M, -n, -t, -X and -Y", arg)
		}
		value := arg[len(name):]
		if value == "" {
			if i++; i == len(args) {
				return settings{}, fmt.Errorf("argument %s needs a value", name)
			}
			value = args[i]
		}
		if err := set(value); err != nil {
			return settings{}, fmt.Errorf("argument %s %s: %w", name, value, err)
		}
	}
	if s.maxItem > s.maxBytes/2 {
		return settings{}, errors.New("the item limit (-I) may be at most half of the memory limit (-m)")
	}
	return s, nil
}

func (s *settings) setMaxItem(value string) error {
	digits, unit := strings.ToLower(value), 1
	if rest, ok := strings.CutSuffix(digits, "k"); ok {
		digits, unit = rest, kib
	} else if rest, ok := strings.CutSuffix(digits, "m"); ok {
		digits, unit = rest, mib
	}
	n, err := strconv.Atoi(digits)
	if err != nil || n <= 0 || n > 1024*mib/unit || n*unit%largestChunk != 0 {
		return errors.New("want a multiple of 512k, up to 1024m")
	}
	s.maxItem = n * unit
	return nil
}

func (s *settings) setMaxBytes(value string) error {
	n, err := strconv.Atoi(value)
	if err != nil || n <= 0 || n*mib/mib != n {
		return errors.New("want a number of megabytes")
	}
	s.maxBytes = n * mib
	return nil
}

func (s *settings) setFactor(value string) (err error) {
	if s.factor, err = strconv.ParseFloat(value, 64); err != nil || !(s.factor > 1) {
		return errors.New("want a factor greater than 1")
	}
	return nil
}

func (s *settings) setMinSpace(value string) (err error) {
	if s.minSpace, err = strconv.Atoi(value); err != nil || s.minSpace <= 0 || s.minSpace > largestChunk {
		return errors.New("want a number of bytes, from 1 to 524288")
	}
	return nil
}

func (s *settings) loadLogins(path string) error {
	text, err := os.ReadFile(path)
	if err != nil {
		return err
	}
	if !strings.Contains(string(text), ":") {
		return errors.New("want lines of user:password")
	}
	s.logins = strings.Fields(string(text))
	return nil
}
