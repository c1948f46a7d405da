package meta_test

import (
	"bytes"
	"math"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/highread-go/memcache/internal/meta"
)

func TestRequestsAreEncodedWithThePrefixAndOpaque(t *testing.T) {
	value := []byte("a\r\nb")
	for want, req := range map[string]meta.Request{
		"mg p:k O7":                 {},
		"mg p:k v f c t s l h u O7": {Want: meta.Touch - 1},
		"mg p:k v O7":               {Want: meta.WantValue | meta.Borrow},
		"mg p:k T0 O7":              {Want: meta.Touch},
		"get p:a p:b":               {Op: meta.GetMany, Keys: []string{"a", "b"}},
		"ms p:k 0 O7\r\n":           {Op: meta.Set},
		"ms p:k 4 c T-1 F4294967295 C18446744073709551615 O7\r\na\r\nb": {
			Op: meta.Set, Value: value, Want: meta.WantCAS, Expiry: -1, Flags: math.MaxUint32, CAS: math.MaxUint64,
		},
		"ms p:k 4 ME T60 O7\r\na\r\nb": {Op: meta.Add, Value: value, Expiry: 60},
		"ms p:k 4 MA O7\r\na\r\nb":     {Op: meta.Append, Value: value},
		"ms p:k 4 MP O7\r\na\r\nb":     {Op: meta.Prepend, Value: value},
		"md p:k C5 O7":                 {Op: meta.Delete, CAS: 5},
		"ma p:k D0 O7":                 {Op: meta.Increment},
		"ma p:k MD v D3 O7":            {Op: meta.Decrement, Delta: 3, Want: meta.WantValue},
		"k":                            {Op: meta.Text},
	} {
		req.Key = "k"
		assert.Equal(t, "earlier "+want+"\r\n", string(req.AppendTo([]byte("earlier "), "p:", 7)))
	}
}

func TestTTLsBecomeWhatMemcachedMeansByThem(t *testing.T) {
	const month = 30 * 24 * time.Hour
	for ttl, want := range map[time.Duration]meta.Expiry{
		0: 0, 1: 1, time.Second: 1, time.Second + 1: 2, month: 2_592_000,
		-1: -1, math.MinInt64: -1,
		50 * 12 * month: 0, math.MaxInt64: 0,
	} {
		assert.Equal(t, want, meta.ExpiryIn(ttl), "%v", ttl)
	}
	before := time.Now().Unix()
	date := int64(meta.ExpiryIn(month + 1))
	assert.GreaterOrEqual(t, date, before+2_592_001)
	assert.LessOrEqual(t, date, time.Now().Unix()+2_592_001)
}

func TestValidKeysHaveNoSpaceOrControlByteAndFit(t *testing.T) {
	for b := range 256 {
		assert.Equal(t, b > 32 && b != 127, meta.ValidKey(string([]byte{'k', byte(b)})), "byte %d", b)
	}
	for size, want := range map[int]bool{0: false, 1: true, 250: true, 251: false} {
		assert.Equal(t, want, meta.ValidKey(strings.Repeat("k", size)), "%d bytes", size)
	}
}

func TestValidKeyJudgesEveryByteInEveryPlace(t *testing.T) {
	for _, filler := range []byte{'!', 'k', 0x7e, 0x80, 0xff} {
		for at := range 19 {
			for b := range 256 {
				key := bytes.Repeat([]byte{filler}, 19)
				key[at] = byte(b)
				require.Equal(t, b > ' ' && b != 0x7f, meta.ValidKey(string(key)), "%q", key)
			}
		}
	}
}
