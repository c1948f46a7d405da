package main

import (
	"context"
	"strconv"
	"time"

	"github.com/highread-go/memcache/highread"
	"github.com/highread-go/memcache/internal/model"
)

// snapshot is the fleet at one instant. Scripts depend on its JSON form.
type snapshot struct {
	Time    time.Time      `json:"time"`
	Healthy bool           `json:"healthy"`
	Servers []serverStatus `json:"servers"`
	Lists   []model.List   `json:"lists"`
	// WrongList is set if writes would be refused.
	WrongList bool `json:"wrong_list"`
}

type serverState string

const (
	stateUp    serverState = "up"
	stateDirty serverState = "needs-cleaning"
	stateDown  serverState = "down"
	stateOff   serverState = "off"
)

type serverStatus struct {
	serverFields
	Type         highread.ClusterType `json:"type"`
	State        serverState          `json:"state"`
	Error        string               `json:"error,omitempty"`
	PendingHints int                  `json:"pending_hints"`
	Refill       *refillStatus        `json:"refill,omitempty"`
	Stats        *figures             `json:"stats,omitempty"`
}

// refillStatus is of a server that may lack keys which their other copies have.
type refillStatus struct {
	Percent int    `json:"percent"`
	Error   string `json:"error,omitempty"`
}

// figures are of a server that answered.
type figures struct {
	Version       string `json:"version"`
	UptimeSeconds uint64 `json:"uptime_seconds"`
	Items         uint64 `json:"items"`
	Bytes         uint64 `json:"bytes"`
	LimitBytes    uint64 `json:"limit_bytes"`
	Evictions     uint64 `json:"evictions"`
	Connections   uint64 `json:"connections"`
}

// takeSnapshot describes every server even if it returns an error, which is that of Stats.
func takeSnapshot(ctx context.Context, client *highread.Client) (snapshot, error) {
	answers, err := client.Stats(ctx)
	stats := map[highread.ServerID]highread.ServerStats{}
	for _, answer := range answers {
		stats[answer.Server] = answer
	}
	lists := client.Lists()
	now := snapshot{Time: time.Now(), Healthy: true, Lists: []model.List{}, WrongList: onlyOtherServices(lists)}
	for _, list := range lists {
		now.Lists = append(now.Lists, model.List(list))
	}
	for _, h := range client.Health() {
		s := serverStatus{
			serverFields: serverFieldsOf(h.Server),
			Type:         h.Type, State: stateUp, PendingHints: h.PendingHints,
		}
		if answer, ok := stats[h.Server]; ok {
			s.Stats = figuresOf(answer)
		}
		if h.Refilling {
			s.Refill = &refillStatus{Percent: int(100 * h.Refilled)}
		}
		if h.RefillErr != nil {
			s.Refill.Error = h.RefillErr.Error()
		}
		switch {
		case h.Type == highread.ClusterOff:
			s.State = stateOff
		case h.Err != nil:
			s.State, s.Error = stateDown, h.Err.Error()
		case s.Stats == nil:
			s.State, s.Error = stateDown, "it gave no statistics"
		case h.NeedsCleaning:
			s.State = stateDirty
		}
		now.Healthy = now.Healthy && (s.State == stateUp || s.State == stateOff)
		now.Servers = append(now.Servers, s)
	}
	return now, err
}

func figuresOf(stats highread.ServerStats) *figures {
	return &figures{
		Version: stats.Values["version"], UptimeSeconds: statistic(stats, "uptime"), Items: statistic(stats, "curr_items"),
		Bytes: statistic(stats, "bytes"), LimitBytes: statistic(stats, "limit_maxbytes"), Evictions: statistic(stats, "evictions"),
		Connections: statistic(stats, "curr_connections"),
	}
}

// statistic is zero for a number that the server, perhaps a proxy, does not give.
func statistic(stats highread.ServerStats, name string) uint64 {
	n, _ := strconv.ParseUint(stats.Values[name], 10, 64)
	return n
}
