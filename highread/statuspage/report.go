package statuspage

import (
	"cmp"
	"slices"
	"strconv"
	"time"

	"github.com/highread-go/memcache/highread"
	"github.com/highread-go/memcache/internal/model"
)

// report is what the page shows. Scripts depend on its JSON form.
type report struct {
	Time    time.Time  `json:"time"`
	Client  string     `json:"client,omitempty"`
	State   fleetState `json:"state"`
	Summary string     `json:"summary"`
	// FewestCopies is how many of the worst-placed key's servers are not down.
	FewestCopies int          `json:"fewest_copies"`
	Advice       []advice     `json:"advice"`
	Clusters     []*cluster   `json:"clusters"`
	Lists        []model.List `json:"lists"`
}

type fleetState string

const (
	healthy  fleetState = "healthy"
	degraded fleetState = "degraded" // every key still has a copy
	outage   fleetState = "outage"   // some keys have none
)

type cluster struct {
	Name    highread.Cluster     `json:"name"`
	Type    highread.ClusterType `json:"type"`
	Servers []server             `json:"servers"`
}

type serverState string

const (
	up         serverState = "up"
	refilling  serverState = "refilling"
	recovering serverState = "recovering" // it is not read for some keys
	stuck      serverState = "stuck"      // it cannot be cleaned or refilled
	silent     serverState = "silent"     // it gave no statistics, and is not yet marked down
	down       serverState = "down"
	off        serverState = "off"
)

type server struct {
	Number int                 `json:"number"`
	Name   string              `json:"name"`
	Addr   string              `json:"addr"`
	Mode   highread.ServerMode `json:"mode"`
	State  serverState         `json:"state"`
	// Since is when it was found down, or else when its process started.
	Since         time.Time `json:"since,omitzero"`
	Error         string    `json:"error,omitempty"`
	PendingHints  int       `json:"pending_hints"`
	NeedsCleaning bool      `json:"needs_cleaning"`
	Refill        *refill   `json:"refill,omitempty"`
	Stats         *figures  `json:"stats,omitempty"`
}

type refill struct {
	Percent int `json:"percent"`
}

type figures struct {
	Version    string `json:"version"`
	Items      uint64 `json:"items"`
	Bytes      uint64 `json:"bytes"`
	LimitBytes uint64 `json:"limit_bytes"`
	Evictions  uint64 `json:"evictions"`
}

func newReport(health []highread.ServerHealth, stats []highread.ServerStats, lists []highread.ServerList, now time.Time) *report {
	values := map[highread.ServerID]map[string]string{}
	for _, s := range stats {
		values[s.Server] = s.Values
	}
	r := &report{Time: now, Clusters: []*cluster{}, Lists: []model.List{}}
	var last *cluster
	for _, h := range health {
		if last == nil || last.Name != h.Server.Cluster {
			last = &cluster{Name: h.Server.Cluster, Type: h.Type}
			r.Clusters = append(r.Clusters, last)
		}
		last.Servers = append(last.Servers, newServer(&h, values[h.Server], now))
	}
	for _, l := range lists {
		r.Lists = append(r.Lists, model.List(l))
	}
	for _, c := range r.Clusters {
		r.FewestCopies += c.fewestCopies()
	}
	r.Advice = r.advise()
	r.State, r.Summary = r.summarize()
	return r
}

func newServer(h *highread.ServerHealth, stats map[string]string, now time.Time) server {
	s := server{
		Number: h.Server.Number, Name: h.Server.Name, Addr: h.Server.Addr, Mode: h.Mode,
		PendingHints: h.PendingHints, NeedsCleaning: h.NeedsCleaning,
	}
	number := func(name string) uint64 {
		n, _ := strconv.ParseUint(stats[name], 10, 64) // a proxy may not give it
		return n
	}
	if stats != nil {
		s.Since = now.Add(-time.Duration(uint32(number("uptime"))) * time.Second)
		s.Stats = &figures{stats["version"], number("curr_items"), number("bytes"), number("limit_maxbytes"), number("evictions")}
	}
	if h.Refilling && h.Up {
		s.Refill = &refill{Percent: int(100 * h.Refilled)}
	}
	switch blocked := cmp.Or(h.CleaningErr, h.RefillErr); {
	case h.Type == highread.ClusterOff:
		s.State = off
	case !h.Up:
		s.State, s.Since = down, h.DownSince.UTC().Truncate(time.Second)
		if h.Err != nil {
			s.Error = h.Err.Error()
		}
	case blocked != nil:
		s.State, s.Error = stuck, blocked.Error()
	case stats == nil && h.Server.Cluster != highread.Gutter: // the gutter is not asked
		s.State = silent
	case h.NeedsCleaning || h.PendingHints > 0:
		s.State = recovering
	case h.Refilling:
		s.State = refilling
	default:
		s.State = up
	}
	return s
}

// holdsCopies is whether reads normally find keys in the cluster.
func (c *cluster) holdsCopies() bool {
	return c.Name != highread.Gutter && c.Type != highread.ClusterOff && c.Type != highread.ClusterWriteOnly
}

// fewestCopies takes it that any two servers share a key, which is so with enough keys.
// A silent server counts, since one that is frozen delays the statistics of all.
func (c *cluster) fewestCopies() int {
	const copiesPerCluster = 2
	if !c.holdsCopies() {
		return 0
	}
	return max(0, min(len(c.Servers), copiesPerCluster)-len(c.inState(down)))
}

// inState returns labels such as "alpha 2".
func (c *cluster) inState(states ...serverState) (labels []string) {
	for _, s := range c.Servers {
		if slices.Contains(states, s.State) {
			labels = append(labels, string(c.Name)+" "+strconv.Itoa(s.Number))
		}
	}
	return labels
}

func (r *report) inState(states ...serverState) (labels []string) {
	for _, c := range r.Clusters {
		labels = append(labels, c.inState(states...)...)
	}
	return labels
}
