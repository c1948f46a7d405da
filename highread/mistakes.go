package highread

import (
	"time"

	"github.com/highread-go/memcache/cluster"
	"github.com/highread-go/memcache/internal/address"
	"github.com/highread-go/memcache/internal/mistake"
)

// This file finds the settings that work, but were probably not meant.

const pastedWarning = "a setting is used exactly as given, which looks like a mistake"

func (c *Client) reviewConfig(config *Config) {
	for _, d := range config.durations() {
		if mistake.Unitless(d.value) {
			c.warnOnce(mistake.UnitlessWarning, "setting", d.name, "duration", d.value)
		}
	}
	if cause := mistake.InText(config.Namespace); cause != "" {
		c.warnOnce(pastedWarning, "setting", "Namespace", "cause", cause)
	}
	if cause := mistake.InText(config.Username); cause != "" {
		c.warnOnce(pastedWarning, "setting", "Username", "cause", cause)
	}
	if cause := mistake.InSecret(config.Password); cause != "" {
		c.warnOnce(pastedWarning, "setting", "Password", "cause", cause)
	}
}

// reviewAddresses takes a plan's servers, which are never changed in place.
func (c *Client) reviewAddresses(servers map[Cluster][]cluster.Server) {
	for _, name := range []Cluster{Alpha, Beta, Gutter} {
		for _, s := range servers[name] {
			if doubt := address.Doubt(address.Server(s)); doubt != "" {
				c.warnOnce("an address looks like a mistake", "name", s.Name, "addr", s.Addr, "cause", doubt)
			}
		}
	}
}

// reviewClusters warns if servers are lacking. A program may fill its clusters
// one at a time, so this waits for the next call unless they were complete.
func (c *Client) reviewClusters() {
	r := &c.roster
	r.mu.Lock()
	r.unreviewed.Store(false)
	lack, alpha, beta := r.lack(), len(r.servers[Alpha]), len(r.servers[Beta])
	r.mu.Unlock()
	switch {
	case lack == 0 || !c.warnings.firstOn(lack):
	case lack == noServers:
		c.warnOnce("there are no servers in use, so nothing is cached: set Config.Alpha and Config.Beta", "alpha", alpha, "beta", beta)
	default:
		c.warnOnce("a cluster is empty, so keys have fewer copies", "alpha", alpha, "beta", beta)
	}
}

// lack returns what is missing, or zero. A cluster that is off is meant to be unused.
func (p *plan) lack() topic {
	on := func(name Cluster) bool { return p.types[name] != ClusterOff }
	used := func(name Cluster) bool { return on(name) && len(p.servers[name]) > 0 }
	switch {
	case !used(Alpha) && !used(Beta):
		return noServers
	case on(Alpha) && !used(Alpha):
		return emptyAlpha
	case on(Beta) && !used(Beta):
		return emptyBeta
	}
	return 0
}

// reviewTTL warns of a TTL with no unit. It is small enough to be inlined.
func (c *Client) reviewTTL(op string, ttl time.Duration) {
	if ttl > 0 && ttl < time.Second {
		c.reviewDuration(unitlessTTL, "TTL", op, ttl)
	}
}

// reviewOptions is reviewTTL for the durations in a call's options.
func (c *Client) reviewOptions(op string, s *settings) {
	if s.initialTTL|s.refresh|s.missTTL|s.pause == 0 {
		return
	}
	c.reviewDuration(unitlessInitial, "Initial", op, s.initialTTL)
	c.reviewDuration(unitlessRefreshEarly, "RefreshEarly", op, s.refresh)
	c.reviewDuration(unitlessCacheMisses, "CacheMisses", op, s.missTTL)
	c.reviewDuration(unitlessStagger, "Stagger", op, s.pause)
}

func (c *Client) reviewDuration(t topic, setting, op string, d time.Duration) {
	if mistake.Unitless(d) && c.warnings.firstOn(t) {
		c.warnOnce(mistake.UnitlessWarning, "setting", setting, "call", op, "duration", d)
	}
}
