package memserver

const (
	// maxRelativeTTL is the longest TTL. Larger numbers are Unix times.
	maxRelativeTTL = 30 * 24 * 60 * 60

	never       = 0 // the expiry of an item without a TTL
	longExpired = 1
)

type item struct {
	key      string
	value    []byte // never changed in place, so items may share it
	expires  int64  // Unix seconds, or never
	cas      uint64
	accessed int64 // Unix seconds
	flags    uint32

	fetched bool // it has been read
	active  bool // it has been read again, and not yet rewarded
	won     bool // an mg has been told W, so the others are told Z
	pinned  bool // a command is copying it, so unlinking it frees nothing yet

	segment      segment
	newer, older *item
	room         room
}

// size is what memcached charges for an item. Matching it puts the item limit,
// and the edge of each slab class, on the same byte.
func (l *layout) size(key string, flags uint32, valueLen int) int {
	const casField, flagsField = 8, 4
	n := itemHeader + len(key) + len("\x00") + valueLen + len("\r\n")
	if !l.noCAS {
		n += casField
	}
	if flags != 0 {
		n += flagsField
	}
	return n
}

func (l *layout) sizeOf(it *item) int { return l.size(it.key, it.flags, len(it.value)) }
