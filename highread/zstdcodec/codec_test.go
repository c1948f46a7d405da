//go:build go1.25

package zstdcodec_test

import (
	"bytes"
	"context"
	"crypto/rand"
	"encoding/binary"
	"encoding/hex"
	"os"
	"runtime"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/klauspost/compress/zstd"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/highread-go/memcache/highread"
	"github.com/highread-go/memcache/highread/highreadtest"
	"github.com/highread-go/memcache/highread/zstdcodec"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

const record = `{"id":7,"name":"user7","email":"user7@example.com","plan":"enterprise","verified":true}`

var repetitive = strings.Repeat("highread ", 100)

// dictionary returns "first" (ID 40001) or "second" (ID 40002). Both came from
// "zstd --train --maxdict=512" on generated records like the one above.
func dictionary(t testing.TB, name string) []byte {
	data, err := os.ReadFile("testdata/" + name + ".dict")
	require.NoError(t, err)
	return data
}

func textCodec(t testing.TB, config zstdcodec.Config) highread.Codec[string] {
	codec, err := zstdcodec.New(highread.String(), config)
	require.NoError(t, err)
	return codec
}

func roundTrip(t *testing.T, codec highread.Codec[string], value string) (data []byte, flags uint32) {
	t.Helper()
	data, flags, err := codec.Encode(value)
	require.NoError(t, err)
	got, err := codec.Decode(data, flags)
	require.NoError(t, err)
	require.True(t, got == value, "the value changed")
	return data, flags
}

func noise(n int) string {
	data := make([]byte, n)
	_, _ = rand.Read(data)
	return string(data)
}

func TestGoldenValuesStayReadable(t *testing.T) {
	codec := textCodec(t, zstdcodec.Config{ReadDictionaries: [][]byte{dictionary(t, "first")}})
	for name, c := range map[string]struct{ stored, want string }{
		"by this package":                   {"28b52ffd6484028d000048686967687265616420015409032d78198b8c7b63", repetitive},
		"by this package with a dictionary": {"28b52ffd26419c578d010054027b226964223a373737656e7465727072697365222c227665726966696564223a747275657d030c5f1320f4327818238fb77462", record},
		"by zstd 1.5.4":                     {"28b52ffd648402850000486869676872656164200100785995238b8c7b63", repetitive},
		"by zstd 1.5.4 with a dictionary":   {"28b52ffd26419c573d0100c07b3737656e746572707269736966696564223a747275657d05fcf6cd3085c24182a2b3e514168fb77462", record},
	} {
		stored, err := hex.DecodeString(c.stored)
		require.NoError(t, err)
		got, err := codec.Decode(stored, 0x200)
		assert.NoError(t, err, name)
		assert.Equal(t, c.want, got, name)
	}
}

// The blocks may change with the compressor's version. The flags and the header may not.
func TestGoldenFlagsAndFrameHeaders(t *testing.T) {
	data, flags := roundTrip(t, textCodec(t, zstdcodec.Config{}), repetitive)
	assert.EqualValues(t, 0x200, flags)
	assert.Equal(t, "28b52ffd"+"64"+"8402", hex.EncodeToString(data[:7]), "magic; one segment with a checksum; size")

	data, flags = roundTrip(t, textCodec(t, zstdcodec.Config{Threshold: 1, Dictionary: dictionary(t, "first")}), record)
	assert.EqualValues(t, 0x200, flags)
	assert.Equal(t, "28b52ffd"+"26"+"419c"+"57", hex.EncodeToString(data[:8]), "the dictionary's ID comes before the size")

	gob, err := zstdcodec.New(highread.Gob[string](), zstdcodec.Config{})
	require.NoError(t, err)
	data, flags = roundTrip(t, gob, repetitive)
	assert.EqualValues(t, 0x300, flags)
	_, err = textCodec(t, zstdcodec.Config{}).Decode(data, flags)
	assert.ErrorContains(t, err, "flags", "the inner codec still checks its own")
}

func TestValuesAreCompressedOnlyAboveTheThresholdAndIfThatHelps(t *testing.T) {
	codec := textCodec(t, zstdcodec.Config{})
	for _, plain := range []string{"", strings.Repeat("a", 512), noise(4096)} {
		data, flags := roundTrip(t, codec, plain)
		assert.Zero(t, flags)
		assert.Equal(t, plain, string(data))
	}
	for _, size := range []int{513, 128 << 10, 3 << 20} {
		data, flags := roundTrip(t, codec, strings.Repeat("a", size))
		assert.EqualValues(t, 0x200, flags)
		assert.Less(t, len(data), size/10)
	}
}

func TestReplacedDictionaryStaysReadableAndAMissingOneIsNamed(t *testing.T) {
	first, second := dictionary(t, "first"), dictionary(t, "second")
	old, flags := roundTrip(t, textCodec(t, zstdcodec.Config{Threshold: 1, Dictionary: first}), record)
	rotated := textCodec(t, zstdcodec.Config{Threshold: 1, Dictionary: second, ReadDictionaries: [][]byte{first, second}})
	clear(first) // the codec has its own copy
	got, err := rotated.Decode(old, flags)
	require.NoError(t, err)
	assert.Equal(t, record, got)
	plain, flags := roundTrip(t, textCodec(t, zstdcodec.Config{}), repetitive)
	got, err = rotated.Decode(plain, flags)
	require.NoError(t, err)
	assert.Equal(t, repetitive, got)

	fresh, flags := roundTrip(t, rotated, record)
	_, err = textCodec(t, zstdcodec.Config{Dictionary: dictionary(t, "first")}).Decode(fresh, flags)
	assert.ErrorContains(t, err, "dictionary with the ID 40002")
}

func TestMaxSizeIsExactBothWays(t *testing.T) {
	for _, limit := range []int{100, 200_000} {
		codec := textCodec(t, zstdcodec.Config{Threshold: 1, MaxSize: limit})
		roundTrip(t, codec, strings.Repeat("a", limit))
		_, _, err := codec.Encode(strings.Repeat("a", limit+1))
		assert.ErrorIs(t, err, highread.ErrTooLarge)
		_, err = codec.Decode(roundTrip(t, textCodec(t, zstdcodec.Config{Threshold: 1}), strings.Repeat("a", limit+1)))
		assert.ErrorContains(t, err, "MaxSize is "+strconv.Itoa(limit))
	}
}

// runsFrame returns a frame of 128 KiB runs of one byte, which cost four bytes each.
func runsFrame(t *testing.T, header zstd.Header, runs int) []byte {
	frame, err := header.AppendTo(nil)
	require.NoError(t, err)
	for i := range runs {
		block := uint32('a')<<24 | 128<<10<<3 | 1<<1
		if i == runs-1 {
			block |= 1
		}
		frame = binary.LittleEndian.AppendUint32(frame, block)
	}
	return frame
}

func TestSmallFrameOfAHugeValueIsRefusedInBoundedMemory(t *testing.T) {
	codec := textCodec(t, zstdcodec.Config{MaxSize: 1 << 20})
	small := runsFrame(t, zstd.Header{SingleSegment: true, HasFCS: true, FrameContentSize: 1 << 20}, 8)
	got, err := codec.Decode(small, 0x200)
	require.NoError(t, err)
	require.Equal(t, 1<<20, len(got))

	for name, frame := range map[string][]byte{
		"honest":             runsFrame(t, zstd.Header{SingleSegment: true, HasFCS: true, FrameContentSize: 256 << 20}, 2048),
		"understated":        runsFrame(t, zstd.Header{SingleSegment: true, HasFCS: true, FrameContentSize: 1 << 20}, 2048),
		"unstated":           runsFrame(t, zstd.Header{WindowSize: 1 << 20}, 2048),
		"with a huge window": runsFrame(t, zstd.Header{WindowSize: 256 << 20, HasFCS: true, FrameContentSize: 1 << 20}, 2048),
		"many frames":        bytes.Repeat(small, 256),
	} {
		var before, after runtime.MemStats
		runtime.ReadMemStats(&before)
		_, err := codec.Decode(frame, 0x200)
		runtime.ReadMemStats(&after)
		assert.Error(t, err, name)
		assert.Less(t, after.TotalAlloc-before.TotalAlloc, uint64(4<<20), name)
	}
}

func TestDamagedFrameIsAnErrorAndNeverAnotherValue(t *testing.T) {
	codec := textCodec(t, zstdcodec.Config{})
	frame, flags := roundTrip(t, codec, repetitive)
	for i := range frame {
		_, err := codec.Decode(frame[:i], flags)
		assert.Error(t, err, "cut at %d", i)
		damaged := bytes.Clone(frame)
		damaged[i] ^= 0x55
		if got, err := codec.Decode(damaged, flags); err == nil {
			assert.Equal(t, repetitive, got, "changed at %d", i)
		}
	}
	_, err := codec.Decode(append(frame, "appended"...), flags)
	assert.Error(t, err)
}

func TestNewRefusesABadConfig(t *testing.T) {
	first, impostor := dictionary(t, "first"), dictionary(t, "second")
	copy(impostor[4:8], first[4:8])
	for message, config := range map[string]zstdcodec.Config{
		"got -1 and 0":                   {Threshold: -1},
		"got 0 and -1":                   {MaxSize: -1},
		"Dictionary: it is not":          {Dictionary: []byte(repetitive)},
		"ReadDictionaries[1]: it is not": {ReadDictionaries: [][]byte{first, nil}},
		"also has the ID 40001":          {Dictionary: first, ReadDictionaries: [][]byte{impostor}},
	} {
		_, err := zstdcodec.New(highread.String(), config)
		assert.ErrorContains(t, err, message)
	}
	_, err := zstdcodec.New[string](nil, zstdcodec.Config{})
	assert.ErrorContains(t, err, "nil")
}

func TestInnerCodecMayNotUseTheFlagAndItsErrorsComeThrough(t *testing.T) {
	twice, err := zstdcodec.New(textCodec(t, zstdcodec.Config{MaxSize: 1000}), zstdcodec.Config{})
	require.NoError(t, err)
	_, _, err = twice.Encode(repetitive)
	assert.ErrorContains(t, err, "marks compression")
	_, _, err = twice.Encode(repetitive + repetitive)
	assert.ErrorIs(t, err, highread.ErrTooLarge)
}

func TestCodecIsSafeForConcurrentUseAndStartsNoGoroutine(t *testing.T) {
	defer goleak.VerifyNone(t, goleak.IgnoreCurrent())
	codec := textCodec(t, zstdcodec.Config{Dictionary: dictionary(t, "first")})
	var workers sync.WaitGroup
	for i := range 8 {
		workers.Go(func() {
			value := strings.Repeat(record+strconv.Itoa(i), 100)
			for range 10 {
				data, flags, err := codec.Encode(value)
				assert.NoError(t, err)
				got, err := codec.Decode(data, flags)
				assert.NoError(t, err)
				assert.Equal(t, value, got)
			}
		})
	}
	workers.Wait()
}

func TestViewFitsALargeValueInAnItemAndReloadsOneItHasNoDictionaryFor(t *testing.T) {
	_, client := highreadtest.New(t, highreadtest.RealIfInstalled(), highreadtest.Configure(func(c *highread.Config) { c.Timeout = 20 * time.Second }))
	with := highread.NewView(client.Client, textCodec(t, zstdcodec.Config{Dictionary: dictionary(t, "first")}))
	large := strings.Repeat(record, 20_000)
	require.NoError(t, with.Set(t.Context(), "key", large, 0))
	got, err := with.Get(t.Context(), "key")
	require.NoError(t, err)
	assert.True(t, got == large)

	without := highread.NewView(client.Client, textCodec(t, zstdcodec.Config{}))
	_, err = without.Get(t.Context(), "key")
	assert.ErrorIs(t, err, highread.ErrDecode)
	got, err = without.Fetch(t.Context(), "key", 0, func(context.Context) (string, error) { return "reloaded", nil })
	require.NoError(t, err)
	assert.Equal(t, "reloaded", got)
}
