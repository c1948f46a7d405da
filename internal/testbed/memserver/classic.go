package memserver

import "strconv"

const replyBadTTL = "CLIENT_ERROR invalid exptime argument"

var classicModes = map[string]mode{
	"set":     modeSet,
	"add":     modeAdd,
	"replace": modeReplace,
	"append":  modeAppend,
	"prepend": modePrepend,
	"cas":     modeCAS,
}

// classic spells o as the classic commands do.
func (o outcome) classic() string {
	switch o {
	case done:
		return "STORED"
	case notStored:
		return "NOT_STORED"
	case exists:
		return "EXISTS"
	case notFound:
		return "NOT_FOUND"
	default:
		return string(o)
	}
}

// noReply silences the current command if args end in noreply, and returns the
// other arguments.
func (c *session) noReply(args []string) []string {
	if last := len(args) - 1; last >= 0 && args[last] == "noreply" {
		c.silent = true
		return args[:last]
	}
	return args
}

// classicLine checks a command of n arguments, the first a key, and one optional
// extra. If it fails it has already replied.
func (c *session) classicLine(args []string, n int) bool {
	if len(args) != n && len(args) != n+1 {
		c.reply(replyUnknown)
		return false
	}
	c.noReply(args[n:])
	if len(args[0]) > maxKeyLen {
		c.reply(replyBadFormat)
		return false
	}
	return true
}

func (c *session) getAndTouch(args []string, withCAS bool) {
	if len(args) == 0 {
		c.reply(replyUnknown)
		return
	}
	switch ttl, ok := parseInt32(args[0]); {
	case !ok:
		c.reply(replyBadTTL)
	case len(args) == 1:
		c.reply("END")
	default:
		c.get(args[1:], withCAS, func(it *item) { it.expires = c.store.expiry(ttl) })
	}
}

// get calls touch, unless it is nil, for each item that it finds.
func (c *session) get(keys []string, withCAS bool, touch func(*item)) {
	if len(keys) == 0 {
		c.reply(replyUnknown)
		return
	}
	start := c.out.Len()
	for _, key := range keys {
		if len(key) > maxKeyLen {
			c.out.Truncate(start)
			c.reply(replyBadFormat)
			return
		}
		it := c.store.find(key)
		if touch == nil {
			c.counts.read(it != nil)
		} else {
			c.counts.touches++
		}
		if it == nil {
			continue
		} else if touch != nil {
			touch(it)
		}
		c.store.bump(it)
		c.out.WriteString("VALUE ")
		c.out.WriteString(key)
		c.writeNumber("", int64(it.flags))
		c.writeNumber("", int64(len(it.value)))
		if withCAS {
			c.writeNumber("", int64(it.cas))
		}
		c.out.WriteString("\r\n")
		c.replyBlock(it.value)
	}
	c.reply("END")
}

func (c *session) classicStore(m mode, args []string) {
	want := 4
	if m == modeCAS {
		want++
	}
	if !c.classicLine(args, want) {
		return
	}
	flags, flagsOK := parseUint(args[1])
	ttl, ttlOK := parseInt32(args[2])
	n, lengthOK := parseLength(args[3])
	w, casOK := write{mode: m, key: args[0], flags: uint32(flags), ttl: ttl}, true
	if m == modeCAS {
		w.cas, casOK = parseUint(args[4])
	}
	if !flagsOK || !ttlOK || !lengthOK || !casOK {
		c.reply(replyBadFormat)
		return
	}
	c.receive(w, n, func(result outcome, _ uint64) { c.reply(result.classic()) })
}

func (c *session) delete(args []string) {
	if len(args) == 0 {
		c.reply(replyUnknown)
		return
	}
	// Old clients send a hold time, which must be 0.
	switch key, rest := args[0], c.noReply(args[1:]); {
	case len(rest) > 1, len(rest) == 1 && rest[0] != "0":
		c.reply(replyBadFormat + ".  Usage: delete <key> [noreply]")
	case len(key) > maxKeyLen:
		c.reply(replyBadFormat)
	case c.store.find(key) == nil:
		c.counts.deleteMisses++
		c.reply("NOT_FOUND")
	default:
		c.counts.deleteHits++
		c.store.remove(key)
		c.reply("DELETED")
	}
}

func (c *session) touch(args []string) {
	if !c.classicLine(args, 2) {
		return
	}
	ttl, ok := parseInt32(args[1])
	if !ok {
		c.reply(replyBadTTL)
		return
	}
	c.counts.touches++
	it := c.store.find(args[0])
	if it == nil {
		c.reply("NOT_FOUND")
		return
	}
	it.expires = c.store.expiry(ttl)
	c.store.bump(it)
	c.reply("TOUCHED")
}

func (c *session) arithmetic(args []string, down bool) {
	if !c.classicLine(args, 2) {
		return
	}
	delta, ok := parseUint(args[1])
	if !ok {
		c.reply("CLIENT_ERROR invalid numeric delta argument")
		return
	}
	if result, _, n := c.count(step{key: args[0], delta: delta, down: down}); result == done {
		c.reply(strconv.FormatUint(n, 10))
	} else {
		c.reply(result.classic())
	}
}
