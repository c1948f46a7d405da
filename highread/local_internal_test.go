package highread

import (
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/highread-go/memcache/internal/keys"
)

// filledKeys is a LocalCache that only notes which keys it holds.
type filledKeys map[string]bool

func (filledKeys) Get(string) ([]byte, uint32, bool)    { return nil, 0, false }
func (f filledKeys) Set(key string, _ []byte, _ uint32) { f[key] = true }
func (f filledKeys) Delete(key string)                  { delete(f, key) }
func (f filledKeys) Clear()                             { clear(f) }

func TestOnlyAReadThatBeganAfterAFlushFillsTheLocalCache(t *testing.T) {
	filled, key := filledKeys{}, keys.Key{Name: "key", Hash: 7}
	l := local{cache: filled}
	early := l.ticket(key)
	l.clear()
	l.fill(key, early, []byte("old"), 0)
	assert.Empty(t, filled)
	l.fill(key, l.ticket(key), []byte("new"), 0)
	assert.NotEmpty(t, filled)
}
