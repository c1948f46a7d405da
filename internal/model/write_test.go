package model_test

import (
	"math"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/highread-go/memcache/internal/errs"
	"github.com/highread-go/memcache/internal/meta"
	"github.com/highread-go/memcache/internal/model"
)

func TestAWholeEditHasTheValueThatMemcachedWouldMake(t *testing.T) {
	for name, c := range map[string]struct {
		edit      model.Edit
		old, want string
	}{
		"append":                  {model.Edit{Op: meta.Append, Value: []byte("cd")}, "ab", "abcd"},
		"prepend":                 {model.Edit{Op: meta.Prepend, Value: []byte("cd")}, "ab", "cdab"},
		"increment":               {model.Edit{Op: meta.Increment, Delta: 3}, "99", "102"},
		"increment wraps":         {model.Edit{Op: meta.Increment, Delta: math.MaxUint64}, "5", "4"},
		"decrement":               {model.Edit{Op: meta.Decrement, Delta: 1}, "10", "9"},
		"decrement stops at zero": {model.Edit{Op: meta.Decrement, Delta: 11}, "10", "0"},
		"a number that shrank":    {model.Edit{Op: meta.Increment, Delta: 1}, "9  ", "10"},
	} {
		c.edit.Flags, c.edit.Expiry = 1, 1 // the item's own are kept
		whole, err := c.edit.Whole(&model.Item{Value: []byte(c.old), Flags: 7, TTL: 60})
		require.NoError(t, err, name)
		assert.Equal(t, model.Edit{Op: meta.Set, Value: []byte(c.want), Flags: 7, Expiry: 60}, whole, name)
	}
}

func TestAWholeEditCountsOnlyNumbers(t *testing.T) {
	for _, old := range []string{"", " ", "x", "-1", "1.5", "0x10", "1_000", "18446744073709551616"} {
		_, err := (&model.Edit{Op: meta.Increment, Delta: 1}).Whole(&model.Item{Value: []byte(old)})
		assert.ErrorIs(t, err, errs.ErrNotNumber, "%q", old)
	}
}

func TestAWholeEditKeepsTheItemsLifetime(t *testing.T) {
	expiry := func(ttl int64) int64 {
		whole, err := (&model.Edit{Op: meta.Append}).Whole(&model.Item{TTL: ttl})
		require.NoError(t, err)
		return int64(whole.Expiry)
	}
	assert.Zero(t, expiry(meta.NoExpiry))
	assert.EqualValues(t, 1, expiry(0), "an item in its last second must not become permanent")

	const long = 40 * 24 * 60 * 60 // which memcached takes only as a date
	before, date := time.Now().Unix(), expiry(long)
	assert.GreaterOrEqual(t, date, before+long)
	assert.LessOrEqual(t, date, time.Now().Unix()+long)
}

func TestAWholeEditWritesIntoNobodyElsesBuffer(t *testing.T) {
	old, added := []byte("ab.."), []byte("cd..")
	for _, op := range []meta.Op{meta.Append, meta.Prepend} {
		_, err := (&model.Edit{Op: op, Value: added[:2]}).Whole(&model.Item{Value: old[:2]})
		require.NoError(t, err)
		assert.Equal(t, "ab..cd..", string(old)+string(added))
	}
}
