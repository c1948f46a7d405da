package statuspage

import (
	"fmt"
	"slices"
	"strings"

	"github.com/highread-go/memcache/internal/model"
)

// advice is one thing that is wrong, and what to do about it.
type advice struct {
	Problem string `json:"problem"`
	Action  string `json:"action"`
	// Runbook is a heading of docs/troubleshooting.md.
	Runbook string `json:"runbook"`
}

func (r *report) summarize() (fleetState, string) {
	switch {
	case !slices.ContainsFunc(r.Clusters, func(c *cluster) bool { return c.holdsCopies() && len(c.inState(down)) < len(c.Servers) }):
		return outage, "No server can be read. Every read goes to your database."
	case r.FewestCopies == 0:
		return outage, "Some keys have no copy on a server that is up. Reads of those go to your database."
	case len(r.inState(down)) > 0 && r.FewestCopies == 1:
		return degraded, "For some keys, only one server is left."
	case len(r.inState(down)) > 0:
		return degraded, fmt.Sprintf("At least %d of every key's servers are up.", r.FewestCopies)
	case len(r.Advice) > 0:
		return degraded, "No server is down, but not every copy can be relied on yet."
	}
	return healthy, "Every server in use is up, and has its keys."
}

// advise gives the most urgent first.
func (r *report) advise() []advice {
	all := []advice{}
	add := func(servers []string, problem, action, runbook string) {
		if len(servers) > 0 {
			all = append(all, advice{problem + ": " + strings.Join(servers, ", ") + ".", action, runbook})
		}
	}
	if r.FewestCopies == 0 {
		all = append(all, advice{
			"The cache cannot answer for some or all keys.",
			"Protect the database. Run highread status on another host: if that reaches the servers, the fault is this host's network or settings.",
			"The cache is unreachable",
		})
	}
	var lone []string
	for _, c := range r.Clusters {
		lost := c.inState(down)
		if r.FewestCopies > 0 && c.holdsCopies() && len(lost) == len(c.Servers) {
			all = append(all, advice{
				fmt.Sprintf("All of %s is down.", c.Name),
				"Restart nothing in the other cluster, which has the only copies, and leave the lists of servers as they are.",
				"A cluster is down",
			})
		} else {
			lone = append(lone, lost...)
		}
	}
	add(lone, "Down", "Start memcached again, or mend the network. Leave it in the list: it is put right by itself when it returns.", "A server is down")
	add(r.inState(stuck), "Cannot be put right", "Its error says why. If that names a server that is down or doubted, mend that one, and restart no other.", "A server is stuck")
	add(r.inState(silent), "No statistics", "Reload this page. A server that stays silent is marked down.", "A server is down")
	add(r.inState(recovering, refilling), "Being put right", "Wait, and restart no other server until highread status --wait returns.", "Recovery is slow")
	if slices.ContainsFunc(r.Lists, func(l model.List) bool { return l.InUse && !l.Own }) {
		all = append(all, advice{
			"Other clients use another list of servers.",
			"Finish the rollout, or find the client whose list is wrong.",
			"Clients disagree on the servers",
		})
	}
	return all
}
