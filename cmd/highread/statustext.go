package main

import (
	"fmt"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/highread-go/memcache/internal/model"
)

// columns is the width that the text of status fits.
const columns = 80

// printStatus prints a table of states and one of statistics, since one row
// cannot hold both beside an address. Then come the lists of servers, and the
// reasons why servers are down.
func printStatus(out *stream, now *snapshot) {
	states := [][]string{{"SERVER", "TYPE", "STATE", "HINTS", "ADDRESS"}}
	statistics := [][]string{{"SERVER", "VERSION", "UPTIME", "ITEMS", "MEMORY", "EVICTIONS", "CONNS"}}
	var notes string
	for _, s := range now.Servers {
		server, address := fmt.Sprint(s.Cluster, " ", s.Number), s.Addr
		if s.Name != s.Addr {
			address = s.Name + "=" + s.Addr
		}
		states = append(states, []string{server, string(s.Type), string(s.State), fmt.Sprint(s.PendingHints), address})
		statistics = append(statistics, append([]string{server}, figureCells(s.Stats)...))
		if s.Error != "" {
			notes += out.text(fmt.Sprintf("%s (%s): %s", server, address, s.Error)) + "\n"
		} else if s.Refill != nil {
			notes += out.text(fmt.Sprintf("%s (%s): %v", server, address, s.Refill)) + "\n"
		}
	}
	text := out.table(states) + "\n" + out.table(statistics)
	if len(now.Lists) > 0 {
		text += "\n" + out.table(listRows(now.Lists))
	}
	if now.WrongList {
		notes += "No service has announced this command's list, so it writes only with --force.\n"
	}
	if notes != "" {
		text += "\n" + notes
	}
	for line := range strings.Lines(text) {
		out.printf("%s\n", wrap(strings.TrimSuffix(line, "\n")))
	}
}

func (r *refillStatus) String() string {
	if r.Error != "" {
		return "it cannot be refilled: " + r.Error
	}
	return fmt.Sprintf("it lacks keys, and is %d%% refilled", r.Percent)
}

func listRows(lists []model.List) [][]string {
	rows := [][]string{{"LIST", "STATE", "COMPARED WITH THIS COMMAND'S"}}
	for _, list := range lists {
		state, difference := "idle", list.Difference
		if list.InUse {
			state = "in use"
		}
		if list.Tool {
			state += ", tools only"
		}
		if list.Own {
			difference = "the same"
		}
		rows = append(rows, []string{list.ID, state, difference})
	}
	return rows
}

// wrap continues a long line on indented ones. It breaks a word only if no line could hold it.
func wrap(line string) string {
	const indent = "    "
	var done strings.Builder
	for utf8.RuneCountInString(line) > columns {
		end := 0
		for range columns {
			_, size := utf8.DecodeRuneInString(line[end:])
			end += size
		}
		if space := strings.LastIndexByte(line[:end+1], ' '); space >= len(indent) {
			end = space
		}
		done.WriteString(strings.TrimRight(line[:end], " ") + "\n")
		line = indent + strings.TrimLeft(line[end:], " ")
	}
	return done.String() + line
}

func figureCells(f *figures) []string {
	if f == nil {
		return []string{"-", "-", "-", "-", "-", "-"}
	}
	return []string{f.Version, uptime(f.UptimeSeconds), fmt.Sprint(f.Items), memory(f), fmt.Sprint(f.Evictions), fmt.Sprint(f.Connections)}
}

func uptime(seconds uint64) string {
	const hour, day = 3600, 24 * 3600
	if seconds >= day {
		return fmt.Sprintf("%dd%dh", seconds/day, seconds%day/hour)
	}
	return (time.Duration(seconds) * time.Second).String()
}

func memory(f *figures) string {
	size, unit := float64(1<<20), "MiB"
	if f.LimitBytes >= 100<<30 {
		size, unit = 1<<30, "GiB"
	}
	return fmt.Sprintf("%.1f/%.0f %s", float64(f.Bytes)/size, float64(f.LimitBytes)/size, unit)
}
