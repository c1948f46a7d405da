package memserver

import (
	"cmp"
	"strings"
)

// version is the release of memcached whose behaviour is copied.
const version = "1.6.18"

// counts are the statistics that "stats reset" clears.
type counts struct {
	connections, hits, misses, sets, touches, flushes uint64
}

func (n *counts) read(hit bool) {
	if hit {
		n.hits++
	} else {
		n.misses++
	}
}

func (c *session) stats(args []string) {
	switch strings.Join(args, " ") {
	case "":
		c.generalStats()
	case "settings":
		c.settingsStats()
	case "items":
		if n := len(c.store.items); n > 0 {
			c.stat("items:1:number", n)
			c.stat("items:1:evicted", c.store.evictions)
		}
	case "slabs":
		c.stat("active_slabs", min(len(c.store.items), 1))
		c.stat("total_malloced", c.store.bytes)
	case "reset":
		c.counts, c.store.evictions, c.store.stored = counts{}, 0, 0
		c.reply("RESET")
		return
	default:
		c.reply(replyUnknown)
		return
	}
	c.reply("END")
}

func (c *session) generalStats() {
	c.stat("pid", c.pid)
	c.stat("uptime", c.store.now-c.started)
	c.stat("time", c.store.now)
	c.stat("version", version)
	c.stat("curr_connections", len(c.conns))
	c.stat("total_connections", c.counts.connections)
	c.stat("cmd_get", c.counts.hits+c.counts.misses)
	c.stat("cmd_set", c.counts.sets)
	c.stat("cmd_flush", c.counts.flushes)
	c.stat("cmd_touch", c.counts.touches)
	c.stat("get_hits", c.counts.hits)
	c.stat("get_misses", c.counts.misses)
	c.stat("limit_maxbytes", c.store.maxBytes)
	c.stat("bytes", c.store.bytes)
	c.stat("curr_items", len(c.store.items))
	c.stat("total_items", c.store.stored)
	c.stat("evictions", c.store.evictions)
}

func (c *session) settingsStats() {
	c.stat("maxbytes", c.store.maxBytes)
	c.stat("evictions", "on")
	c.stat("cas_enabled", yesNo(!c.settings.noCAS))
	c.stat("auth_enabled_ascii", yesNo(c.settings.logins != nil))
	c.stat("item_size_max", c.settings.maxItem)
	c.stat("lru_crawler", "yes")
	c.stat("flush_enabled", yesNo(!c.settings.noFlush))
	c.stat("dump_enabled", yesNo(!c.settings.noDump))
	c.stat("shutdown_command", yesNo(c.settings.shutdown))
	c.stat("memory_file", cmp.Or(c.settings.memoryFile, "(null)"))
}

func (c *session) stat(name string, value any) { c.replyf("STAT %s %v", name, value) }

func yesNo(b bool) string {
	if b {
		return "yes"
	}
	return "no"
}
