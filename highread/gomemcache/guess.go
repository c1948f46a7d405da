package gomemcache

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/bradfitz/gomemcache/memcache"
	"github.com/cespare/xxhash/v2"

	"github.com/highread-go/memcache/highread"
)

// A guess is a copy in new whose original's expiry was not known. A note beside
// it, which expires when it does, tells it from a key that only new should have.

func noteKey(key string) string { return fmt.Sprintf("highread-guess-%016x", xxhash.Sum64String(key)) }

// noteSlack is how far apart the TTLs of a guess and its note may be.
const noteSlack = 3 * time.Second

// guessTTL returns from half of FillTTL to all. Keys expire apart, but processes
// that race to copy one key pick the same instant, so either's note fits.
func (m *Migration) guessTTL(key string) time.Duration {
	spent := (xxhash.Sum64String(key)>>1 + uint64(time.Now().UnixNano())) % uint64(m.fillTTL/2)
	return max((m.fillTTL - time.Duration(spent)).Truncate(time.Second), time.Second)
}

// noteGuess must succeed before a guess is stored.
func (m *Migration) noteGuess(source original, ttl time.Duration) error {
	m.guesses.Add(1)
	m.unsure.Store(time.Now().UnixNano())
	m.warn("copied a key to the new cache without its expiry, so it may vanish early at new-only", source.unknown)
	return m.new.client.Set(context.Background(), noteKey(source.Key), nil, ttl)
}

// ttls asks old's servers. If they do not tell, other processes will be guessing too.
func (m *Migration) ttls(keys []string) (map[string]time.Duration, error) {
	ttls, err := m.asker.ttls(keys)
	if err != nil {
		m.unsure.Store(time.Now().UnixNano())
	}
	return ttls, err
}

// guessing reports whether new may hold guesses.
func (m *Migration) guessing() bool {
	return m.asker.servers == nil || time.Since(time.Unix(0, m.unsure.Load())) < m.fillTTL
}

// checkGuess reports whether new's copy of key is a guess whose original lives,
// or one whose original has expired. It deletes the latter.
func (m *Migration) checkGuess(key string, old *batcher) (lives, expired bool) {
	if !m.guessing() {
		return false, false
	}
	ctx, client := context.Background(), m.new.client
	note, err := client.GetItem(ctx, noteKey(key), highread.WithToken())
	if err != nil {
		return false, false
	}
	held, err := client.GetItem(ctx, key, highread.WithToken())
	if err != nil && !errors.Is(err, highread.ErrMiss) {
		return false, false
	}
	if held.TTL != 0 && (held.TTL-note.TTL).Abs() <= noteSlack {
		if _, err := spare(m, key, old.look); !errors.Is(err, memcache.ErrCacheMiss) {
			return err == nil, false
		} else if err := client.CompareAndDelete(ctx, key, held.Token); err != nil {
			return false, true // the note stays for the next caller
		}
		expired = true
	}
	_ = client.CompareAndDelete(ctx, noteKey(key), note.Token) // it expires anyway
	return false, expired
}

// dropExpired takes from items, which new gave, the counters that are expired guesses.
func (m *Migration) dropExpired(items map[string]*memcache.Item) {
	if !m.guessing() {
		return
	}
	counters := map[string]string{}
	for key, item := range items {
		if isNumber(item.Value) {
			counters[noteKey(key)] = key
		}
	}
	if len(counters) == 0 {
		return
	}
	notes, _ := m.new.client.GetItems(context.Background(), slices.Collect(maps.Keys(counters))) // with an error, it has what it found
	noted, expired := slices.Collect(maps.Keys(notes)), make([]bool, len(notes))
	m.each(len(noted), func(i int, old *batcher) { _, expired[i] = m.checkGuess(counters[noted[i]], old) })
	for i, note := range noted {
		if expired[i] {
			delete(items, counters[note])
		}
	}
}

func isNumber(value []byte) bool {
	const longest = 64 // with the spaces that a decrement leaves
	if len(value) > longest {
		return false
	}
	_, err := strconv.ParseUint(strings.TrimSpace(string(value)), 10, 64)
	return err == nil
}
