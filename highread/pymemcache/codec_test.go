package pymemcache_test

import (
	"bytes"
	"crypto/rand"
	"encoding/hex"
	"runtime"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/highread-go/memcache/highread"
	"github.com/highread-go/memcache/highread/pymemcache"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func TestGoldenValueFromPythonsZlibIsRead(t *testing.T) {
	stored, err := hex.DecodeString("789ccb38bc3227275f2163941aa5861a05001673431c")
	require.NoError(t, err)
	text, err := pymemcache.String(pymemcache.Config{}).Decode(stored, 24)
	require.NoError(t, err)
	assert.Equal(t, strings.Repeat("héllo ", 100), text)
	data, err := pymemcache.Bytes(pymemcache.Config{}).Decode(stored, 8)
	require.NoError(t, err)
	assert.Equal(t, text, string(data))
}

func TestValuesAreCompressedOnlyAboveAThresholdAndIfThatHelps(t *testing.T) {
	noise := make([]byte, 1000)
	_, _ = rand.Read(noise)
	for _, c := range []struct {
		threshold int
		value     []byte
		flags     uint32
	}{{0, make([]byte, 1000), 0}, {400, []byte{}, 0}, {400, make([]byte, 400), 0}, {400, make([]byte, 401), 8}, {400, noise, 0}} {
		codec := pymemcache.Bytes(pymemcache.Config{Threshold: c.threshold})
		data, flags, err := codec.Encode(c.value)
		require.NoError(t, err)
		assert.Equal(t, c.flags, flags)
		assert.Equal(t, flags == 0, bytes.Equal(data, c.value))
		got, err := codec.Decode(data, flags)
		require.NoError(t, err)
		assert.Equal(t, c.value, got)
	}
}

func TestOtherTypesAreRefusedByName(t *testing.T) {
	for flags, message := range map[uint32]string{1: "pickle", 9: "pickle", 2: "int", 4: "int", 16: "a str", 24: "a str", 0x100: "0x100", 8: "not a zlib stream"} {
		_, err := pymemcache.Bytes(pymemcache.Config{}).Decode([]byte("12"), flags)
		assert.ErrorContains(t, err, message)
	}
}

func TestStringMustBeUTF8BothWays(t *testing.T) {
	codec := pymemcache.String(pymemcache.Config{})
	_, _, err := codec.Encode("\xff")
	assert.ErrorContains(t, err, "UTF-8")
	for _, flags := range []uint32{0, 16} {
		_, err = codec.Decode([]byte("\xff"), flags)
		assert.ErrorContains(t, err, "UTF-8")
	}
}

func zeros(t *testing.T, n int) []byte {
	data, flags, err := pymemcache.Bytes(pymemcache.Config{Threshold: 1}).Encode(make([]byte, n))
	require.NoError(t, err)
	require.EqualValues(t, 8, flags)
	return data
}

func TestMaxSizeIsExactBothWaysAndBoundsMemory(t *testing.T) {
	codec := pymemcache.Bytes(pymemcache.Config{MaxSize: 1000})
	got, err := codec.Decode(zeros(t, 1000), 8)
	require.NoError(t, err)
	assert.Len(t, got, 1000)
	_, _, err = codec.Encode(make([]byte, 1001))
	assert.ErrorIs(t, err, highread.ErrTooLarge)

	for _, size := range []int{1001, 4 << 20} {
		packed := zeros(t, size)
		var before, after runtime.MemStats
		runtime.ReadMemStats(&before)
		_, err = codec.Decode(packed, 8)
		runtime.ReadMemStats(&after)
		assert.ErrorContains(t, err, "MaxSize")
		assert.Less(t, after.TotalAlloc-before.TotalAlloc, uint64(1<<20))
	}
}

func TestDamagedStreamIsAnError(t *testing.T) {
	codec, packed := pymemcache.Bytes(pymemcache.Config{MaxSize: 1000}), zeros(t, 1000)
	for i := range packed {
		_, err := codec.Decode(packed[:i], 8)
		assert.Error(t, err, "cut at %d", i)
	}
	packed[len(packed)-1]++
	_, err := codec.Decode(packed, 8)
	assert.ErrorContains(t, err, "checksum")
}
