package memserver

import (
	"fmt"
	"net/url"
	"time"
)

// crawlerRest is how long the expiry crawler stays away after a refused metadump.
const crawlerRest = time.Minute

// crawler is the one thread that serves both metadump and the search for expired
// items, so each must wait for the other.
type crawler struct {
	dumping bool // a listing has not been sent in full

	pass      time.Duration // zero if the search takes no time
	since     time.Time     // when the first of the current run of passes began
	restFrom  time.Time
	restUntil time.Time
}

// SlowCrawler makes the server act like one with a large cache, whose expiry
// crawler never rests: each pass takes this long, and the next begins at once.
// A metadump is refused with BUSY meanwhile. After a refusal the crawler finishes
// its pass and starts no other for a minute. Zero undoes it.
func (s *Server) SlowCrawler(pass time.Duration) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.crawler = crawler{dumping: s.crawler.dumping, pass: pass, since: s.clock.now()}
}

func (c *crawler) running(now time.Time) bool {
	resting := !now.Before(c.restFrom) && now.Before(c.restUntil)
	return c.dumping || c.pass > 0 && !resting
}

// giveWay notes a refused metadump.
func (c *crawler) giveWay(now time.Time) {
	if c.pass <= 0 {
		return
	}
	if !now.Before(c.restUntil) {
		if c.restUntil.After(c.since) {
			c.since = c.restUntil
		}
		c.restFrom = now.Add(c.pass - now.Sub(c.since)%c.pass)
	}
	c.restUntil = now.Add(crawlerRest)
}

func (c *session) crawl(args []string) {
	switch now := c.clock.now(); {
	case len(args) != 2 || args[0] != "metadump":
		c.reply(replyUnknown)
	case c.settings.noDump:
		c.reply("ERROR metadump not allowed")
	case c.out.Len() > 0:
		c.reply("ERROR cannot pipeline other commands before metadump")
	case args[1] != "all" && args[1] != "hash":
		c.reply("BADCLASS invalid class id")
	case c.crawler.running(now):
		c.crawler.giveWay(now)
		c.reply("BUSY currently processing crawler request")
	default:
		c.metadump()
	}
}

func (c *session) metadump() {
	c.store.sweep()
	for it := range c.store.all {
		expires := it.expires
		if expires == never {
			expires = -1
		}
		// QueryEscape differs from memcached only on the space, which no key holds.
		// These lines alone end in a bare line feed.
		fmt.Fprintf(&c.out, "key=%s exp=%d la=%d cas=%d fetch=%s cls=%d size=%d\n",
			url.QueryEscape(it.key), expires, it.accessed, it.cas, yesNo(it.fetched), it.room.class.id, c.store.sizeOf(it))
	}
	c.reply("END")
	c.crawler.dumping, c.listing = true, true
}

// finishListing holds the crawler until the client has taken the listing. It lets
// go before END, so whoever has read that finds the crawler free.
func (c *session) finishListing() {
	c.listing = false
	c.out.Truncate(c.out.Len() - len("END\r\n"))
	c.flush()
	c.do(func() { c.crawler.dumping = false })
	c.reply("END")
}
