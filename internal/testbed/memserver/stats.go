package memserver

import (
	"cmp"
	"fmt"
	"strings"
)

// version is the release of memcached whose behaviour is copied.
const version = "1.6.18"

// counts are the statistics that "stats reset" clears.
type counts struct {
	connections, hits, misses, sets, touches, flushes, tooLarge, noMemory uint64
	deleteHits, deleteMisses, increments, decrements                      uint64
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
		c.itemStats()
	case "slabs":
		c.slabStats()
	case "reset":
		c.counts = counts{}
		c.store.resetCounts()
		c.reply("RESET")
		return
	default:
		c.reply(replyUnknown)
		return
	}
	c.reply("END")
}

func (c *session) generalStats() {
	var bytes int64
	var evictions, reclaimed uint64
	for i := range c.store.classes {
		class := &c.store.classes[i]
		bytes += class.bytes()
		evictions += class.counts.evicted
		reclaimed += class.counts.reclaimed
	}
	crawling := 0
	if c.crawler.running(c.clock.now()) {
		crawling = 1
	}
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
	c.stat("delete_hits", c.counts.deleteHits)
	c.stat("delete_misses", c.counts.deleteMisses)
	c.stat("incr_hits", c.counts.increments)
	c.stat("decr_hits", c.counts.decrements)
	c.stat("store_too_large", c.counts.tooLarge)
	c.stat("store_no_memory", c.counts.noMemory)
	c.stat("limit_maxbytes", c.store.limit)
	c.stat("bytes", bytes)
	c.stat("curr_items", len(c.store.items))
	c.stat("total_items", c.store.stored)
	c.stat("evictions", evictions)
	c.stat("reclaimed", reclaimed)
	c.stat("lru_crawler_running", crawling)
}

func (c *session) settingsStats() {
	c.stat("maxbytes", c.store.limit)
	if c.settings.noEvict {
		c.stat("evictions", "off")
	} else {
		c.stat("evictions", "on")
	}
	c.stat("growth_factor", fmt.Sprintf("%.2f", c.settings.factor))
	c.stat("chunk_size", c.settings.minSpace)
	c.stat("slab_chunk_max", largestChunk)
	c.stat("cas_enabled", yesNo(!c.settings.noCAS))
	c.stat("auth_enabled_ascii", yesNo(c.settings.logins != nil))
	c.stat("item_size_max", c.settings.maxItem)
	c.stat("lru_crawler", "yes")
	c.stat("flush_enabled", yesNo(!c.settings.noFlush))
	c.stat("dump_enabled", yesNo(!c.settings.noDump))
	c.stat("shutdown_command", yesNo(c.settings.shutdown))
	c.stat("memory_file", cmp.Or(c.settings.memoryFile, "(null)"))
}

func (c *session) itemStats() {
	for i := range c.store.classes {
		class := &c.store.classes[i]
		if class.items() == 0 {
			continue
		}
		prefix := fmt.Sprintf("items:%d:", class.id)
		c.stat(prefix+"number", class.items())
		c.stat(prefix+"number_hot", class.queues[hot].items)
		c.stat(prefix+"number_warm", class.queues[warm].items)
		c.stat(prefix+"number_cold", class.queues[cold].items)
		c.stat(prefix+"age", c.store.coldAge(class))
		c.stat(prefix+"mem_requested", class.bytes())
		c.stat(prefix+"evicted", class.counts.evicted)
		c.stat(prefix+"outofmemory", class.counts.outOfMemory)
		c.stat(prefix+"reclaimed", class.counts.reclaimed)
		c.stat(prefix+"evicted_unfetched", class.counts.evictedUnfetched)
	}
}

func (c *session) slabStats() {
	active := 0
	for i := range c.store.classes {
		class := &c.store.classes[i]
		if class.pages == 0 {
			continue
		}
		active++
		prefix, chunks := fmt.Sprintf("%d:", class.id), class.pages*class.perPage
		c.stat(prefix+"chunk_size", class.chunkSize)
		c.stat(prefix+"chunks_per_page", class.perPage)
		c.stat(prefix+"total_pages", class.pages)
		c.stat(prefix+"total_chunks", chunks)
		c.stat(prefix+"used_chunks", class.used)
		c.stat(prefix+"free_chunks", chunks-class.used)
	}
	c.stat("active_slabs", active)
	c.stat("total_malloced", c.store.pages*mib)
}

func (c *session) stat(name string, value any) { c.replyf("STAT %s %v", name, value) }

func yesNo(b bool) string {
	if b {
		return "yes"
	}
	return "no"
}
