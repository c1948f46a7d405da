package memserver

import (
	"slices"
	"strings"
)

// authenticate handles every command until the client has logged in, which it
// does with a classic set whose value is "user password".
func (c *session) authenticate(name string, args []string) {
	n, ok := 0, name == "set" && len(args) >= 4
	if ok {
		n, ok = parseLength(args[3])
	}
	if !ok || n > readBuffer {
		c.reply("CLIENT_ERROR unauthenticated")
		return
	}
	token, ok := c.readBlock(n)
	if !ok {
		return
	}
	switch user, password, ok := strings.Cut(string(token), " "); {
	case !ok:
		c.reply("CLIENT_ERROR bad authentication token format")
	case !slices.Contains(c.settings.logins, user+":"+password):
		c.reply("CLIENT_ERROR authentication failure")
	default:
		c.authenticated = true
		c.reply("STORED")
	}
}

func (c *session) flushAll(args []string) {
	args = c.noReply(args)
	c.counts.flushes++
	delay, ok := int32(0), true
	if len(args) > 0 {
		delay, ok = parseInt32(args[0])
	}
	switch {
	case c.settings.noFlush:
		c.reply("CLIENT_ERROR flush_all not allowed")
	case !ok:
		c.reply(replyBadTTL)
	default:
		c.store.flush(delay)
		c.reply("OK")
	}
}

func (c *session) memLimit(args []string) {
	if args = c.noReply(args); len(args) != 1 {
		c.reply(replyUnknown)
		return
	}
	switch megabytes, ok := parseUint(args[0]); {
	case !ok:
		c.reply(replyUnknown)
	case megabytes < 8:
		c.reply("MEMLIMIT_TOO_SMALL cannot set maxbytes to less than 8m")
	case megabytes > 1_000_000_000:
		c.reply("MEMLIMIT_ADJUST_FAILED input value is megabytes not bytes")
	default:
		c.store.limit = int(megabytes) * mib
		c.reply("OK")
	}
}

func (c *session) verbosity(args []string) {
	if args = c.noReply(args); len(args) != 1 {
		c.reply(replyUnknown)
	} else if _, ok := parseUint(args[0]); !ok {
		c.reply(replyBadFormat)
	} else {
		c.reply("OK")
	}
}

func (c *session) shutdown(args []string) {
	switch {
	case !c.settings.shutdown:
		c.reply("ERROR: shutdown not enabled")
	case len(args) > 0 && args[0] != "graceful":
		c.reply("CLIENT_ERROR invalid shutdown mode")
	default:
		c.die()
	}
}
