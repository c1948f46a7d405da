package main

import (
	"context"
	"fmt"
	"log/slog"
	"slices"
	"strings"
	"time"

	"github.com/highread-go/memcache/highread"
	"github.com/highread-go/memcache/internal/clock"
)

// checkList refuses a list of servers that is none of those that services have announced.
func checkList(ctx context.Context, config highread.Config) error {
	lists, err := announcedLists(ctx, config)
	if err != nil || !onlyOtherServices(lists) {
		return err
	}
	var differences []string
	for _, list := range lists {
		if !list.Tool {
			differences = append(differences, fmt.Sprintf("their list %s %s", list.ID, list.Difference))
		}
	}
	return usageError{fmt.Errorf("nothing was written, because the services use other servers than this command: %s. Give it their list, or --force",
		strings.Join(differences, "; "))}
}

// onlyOtherServices reports whether services have announced lists, and the command's is none of them.
func onlyOtherServices(lists []highread.ServerList) bool {
	services := slices.DeleteFunc(slices.Clone(lists), func(list highread.ServerList) bool { return list.Tool })
	return len(services) > 0 && !slices.ContainsFunc(services, func(list highread.ServerList) bool { return list.Own })
}

// announcedLists asks through a read-only client of its own, since any other would announce its list.
func announcedLists(ctx context.Context, config highread.Config) ([]highread.ServerList, error) {
	// A call waits only briefly for what the servers have recorded. If they were
	// slow, finding no list proves nothing until the client has polled them again.
	const looks, slow, nextPoll = 3, 300 * time.Millisecond, time.Second
	config.ReadOnly, config.Logger = true, slog.New(slog.DiscardHandler)
	client, err := highread.New(config)
	if err != nil {
		return nil, err
	}
	defer client.Close()
	for look := 1; ; look++ {
		began := time.Now()
		answers, _ := client.Version(ctx) // the write will meet any failure, and report it
		if lists := client.Lists(); len(lists) > 0 || len(answers) == 0 || time.Since(began) < slow || look == looks {
			return lists, ctx.Err()
		}
		if err := clock.Sleep(ctx, nextPoll); err != nil {
			return nil, err
		}
	}
}
