package memserver

import "strconv"

// metaKey returns the key of a meta command. If it fails it has already replied.
func (c *session) metaKey(args []string) (string, bool) {
	switch {
	case len(args) == 0:
		c.reply(replyUnknown)
	case len(args[0]) > maxKeyLen:
		c.reply(replyBadFormat)
	default:
		return args[0], true
	}
	return "", false
}

// metaLine parses a meta command that has no data block. If it fails it has
// already replied.
func (c *session) metaLine(args []string, unsupported, generic string) (string, metaFlags, bool) {
	key, ok := c.metaKey(args)
	if !ok {
		return "", metaFlags{}, false
	}
	f, problem := parseMetaFlags(args[1:], unsupported, generic)
	if problem != "" {
		c.reply(problem)
	}
	return key, f, problem == ""
}

func (c *session) metaGet(args []string) {
	key, f, ok := c.metaLine(args, "bR", "")
	if !ok {
		return
	}
	it := c.store.find(key)
	created := it == nil && f.has('N')
	if created {
		it = c.store.create(key, nil) // with no memory, it is a plain miss
	}
	if it != nil && f.has('T') {
		c.counts.touches++
	} else {
		c.counts.read(it != nil)
	}
	if it == nil {
		if !f.has('q') {
			c.replyMeta("EN", key, &f, nil)
		}
		return
	}
	c.writeHit(&f, len(it.value))
	c.writeFlags(key, &f, func(letter byte) (int64, bool) {
		switch letter {
		case 'T': // in its turn, so that "t T9" reports the old TTL and "T9 t" the new
			it.expires = c.store.expiry(f.ttl)
		case 'N':
			if created {
				it.expires = c.store.expiry(f.createTTL)
			}
		case 'c':
			return int64(it.cas), true
		case 'f':
			return int64(it.flags), true
		case 'h':
			if it.fetched {
				return 1, true
			}
			return 0, true
		case 'l':
			return int64(uint32(c.store.now - it.accessed)), true // a warm restart can set the clock back
		case 's':
			return int64(len(it.value)), true
		case 't':
			return c.store.remaining(it), true
		}
		return 0, false
	})
	if created {
		it.won = true
		c.out.WriteString(" W")
	} else if it.won {
		c.out.WriteString(" Z")
	}
	c.out.WriteString("\r\n")
	if f.has('v') {
		c.replyBlock(it.value)
	}
	if !f.has('u') {
		c.store.bump(it)
	}
}

func (c *session) metaSet(args []string) {
	// Until the length is known nothing is skipped, so after a bad key the
	// value runs as commands.
	key, ok := c.metaKey(args)
	if !ok {
		return
	}
	var n int
	if ok = len(args) > 1; ok {
		n, ok = parseLength(args[1])
	}
	if !ok {
		c.reply(replyBadFormat)
		return
	}
	f, problem := parseMetaFlags(args[2:], "bI", "")
	if problem != "" {
		c.refuse(n, problem)
		return
	}
	w := write{mode: mode(f.mode), key: key, flags: f.clientFlags, ttl: f.ttl, cas: f.cas, meta: true}
	switch w.mode {
	case 0:
		w.mode = modeSet
	case modeSet, modeAdd, modeReplace, modeAppend, modePrepend:
	default:
		c.refuse(n, "CLIENT_ERROR invalid mode for ms M token")
		return
	}
	if f.has('C') && (w.mode == modeSet || w.mode == modeReplace) {
		w.mode = modeCAS
	}
	c.receive(w, n, func(result outcome, cas uint64) {
		switch {
		case f.has('q') && (result == done || result == noMemoryMidway): // 1.6.18 hides that error too
		case result.isError():
			c.reply(string(result))
		default:
			c.replyMeta(result, key, &f, func(letter byte) (int64, bool) { return int64(cas), letter == 'c' })
		}
	})
}

func (c *session) metaDelete(args []string) {
	key, f, ok := c.metaLine(args, "bI", replyBadFlag)
	if !ok {
		return
	}
	result := done
	switch it := c.store.find(key); {
	case it == nil:
		result = notFound
		c.counts.deleteMisses++
	case f.has('C') && f.cas != it.cas:
		result = exists
		c.counts.deleteMisses++
	default:
		c.counts.deleteHits++
		c.store.remove(key)
	}
	if result != done || !f.has('q') {
		c.replyMeta(result, key, &f, nil)
	}
}

func (c *session) metaArithmetic(args []string) {
	key, f, ok := c.metaLine(args, "b", replyBadFlag)
	if !ok {
		return
	}
	st := step{key: key, delta: f.delta, cas: f.cas}
	switch f.mode {
	case 0, 'I', '+':
	case 'D', '-':
		st.down = true
	default:
		c.reply("CLIENT_ERROR invalid mode for ma M token")
		return
	}
	result, it, n := c.count(st)
	created := result == notFound && f.has('N')
	if created {
		result, n = done, f.initial
		if it = c.store.create(key, strconv.AppendUint(nil, n, 10)); it == nil {
			result = noMemoryToCreate
		}
	}
	if result.isError() {
		c.reply(string(result))
		return
	}
	if result != done {
		c.replyMeta(result, key, &f, nil)
		return
	}

	start, number := c.out.Len(), strconv.FormatUint(n, 10)
	c.writeHit(&f, len(number))
	c.writeFlags(key, &f, func(letter byte) (int64, bool) {
		switch {
		case letter == 'T':
			it.expires = c.store.expiry(f.ttl)
		case letter == 'N' && created:
			it.expires = c.store.expiry(f.createTTL)
		case letter == 'c':
			return int64(it.cas), true
		case letter == 't':
			return c.store.remaining(it), true
		}
		return 0, false
	})
	c.out.WriteString("\r\n")
	if f.has('v') {
		c.reply(number)
	}
	// In 1.6.18 q hides even a value that was asked for, but not a creation.
	if f.has('q') && !created {
		c.out.Truncate(start)
	}
}
