package meta_test

import (
	"errors"
	"fmt"
	"io"
	"math"
	"runtime"
	"strings"
	"testing"
	"testing/iotest"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/highread-go/memcache/internal/errs"
	"github.com/highread-go/memcache/internal/meta"
)

const maxValue = 4 << 20

var (
	get     = meta.Expect{Want: meta.WantValue | meta.WantFlags, Opaque: 7}
	look    = meta.Expect{Opaque: 7}
	set     = meta.Expect{Op: meta.Set, Want: meta.WantCAS, Opaque: 7}
	count   = meta.Expect{Op: meta.Increment, Want: meta.WantValue, Opaque: 7}
	getMany = meta.Expect{Op: meta.GetMany, Keys: []string{"a", "b", "a"}}
	text    = meta.Expect{Op: meta.Text}
)

func decoder(src io.Reader) *meta.Decoder {
	return &meta.Decoder{Buffer: meta.NewBuffer(src), Prefix: "p:", MaxValue: maxValue}
}

func decode(e meta.Expect, stream string) (r meta.Reply, err error) {
	err = decoder(strings.NewReader(stream)).Decode(&e, &r)
	return r, err
}

var goodReplies = []struct {
	expect meta.Expect
	stream string
	want   meta.Reply
}{
	{get, "VA 4 f3 O7\r\na\r\nb\r\n", meta.Reply{Status: meta.OK, Flags: 3, Size: 4, Value: []byte("a\r\nb")}},
	{get, "VA 0 f0 O7 W X Z new\r\n\r\n", meta.Reply{Status: meta.OK, Value: []byte{}}},
	{get, "EN O7\r\n", meta.Reply{Status: meta.NotFound}},
	{look, "HD c18446744073709551615 t-1 s5 l9 h1 O7\r\n", meta.Reply{Status: meta.OK, CAS: math.MaxUint64, TTL: -1, Size: 5, LastAccess: 9, Fetched: true}},
	{look, "HD t3456000 O7\r\n", meta.Reply{Status: meta.OK, TTL: 3456000}},
	{look, "HD t4294967295 O7\r\n", meta.Reply{Status: meta.OK}},
	{set, "HD c5 O7\r\n", meta.Reply{Status: meta.OK, CAS: 5}},
	{set, "NS O7\r\n", meta.Reply{Status: meta.NotStored}},
	{set, "EX c0 O7\r\n", meta.Reply{Status: meta.Changed}},
	{set, "NF O7\r\n", meta.Reply{Status: meta.NotFound}},
	{set, "SERVER_ERROR busy\r\n", meta.Reply{Status: meta.Refused, Line: "SERVER_ERROR busy"}},
	{count, "VA 1 O7\r\n9\r\n", meta.Reply{Status: meta.OK, Size: 1, Value: []byte("9")}},
	{getMany, "END\r\n", meta.Reply{Status: meta.OK}},
	{getMany, "VALUE p:b 3 3\r\nEND\r\nVALUE p:a 0 0\r\n\r\nEND\r\n", meta.Reply{Status: meta.OK, Hits: []meta.Hit{
		{Index: 1, Flags: 3, Value: []byte("END")}, {Index: 2, Value: []byte{}},
	}}},
	{text, "VERSION 1.6.18\r\n", meta.Reply{Status: meta.OK, Line: "VERSION 1.6.18"}},
	{text, "STAT a 1\r\nSTAT b x y\r\nEND\r\n", meta.Reply{Status: meta.OK, Line: "END", Stats: map[string]string{"a": "1", "b": "x y"}}},
	{text, "CLIENT_ERROR flush_all not allowed\r\n", meta.Reply{Status: meta.Refused, Line: "CLIENT_ERROR flush_all not allowed"}},

	// Before 1.6.18 a miss echoes nothing, and there may be extra spaces.
	{get, "EN\r\n", meta.Reply{Status: meta.NotFound}},
	{get, "EN \r\n", meta.Reply{Status: meta.NotFound}},
	{get, "VA 1  f3  O7 \r\nv\r\n", meta.Reply{Status: meta.OK, Flags: 3, Size: 1, Value: []byte("v")}},
	{set, "HD  c5 O7\r\n", meta.Reply{Status: meta.OK, CAS: 5}},
}

var badReplies = []struct {
	expect meta.Expect
	stream string
}{
	{get, "\r\n"}, {get, "secret\r\n"}, {get, "ERROR\r\n"}, {get, "CLIENT_ERROR bad command line format\r\n"},
	{get, "VA 6 f0 O8\r\nsecret\r\n"}, {get, "VA 6 f0 O65543\r\nsecret\r\n"}, {get, "EN O8\r\n"},
	{get, "VA 6 f0\r\nsecret\r\n"}, {get, "VA 6 O7\r\nsecret\r\n"}, {get, "VA 2 f0 O7\r\nsecret\r\n"},
	{get, "VA -1 f0 O7\r\n"}, {get, "VA 4194305 f0 O7\r\n"}, {get, "VA 18446744073709551616 f0 O7\r\n\r\n"},
	{get, "VA 0 f4294967296 O7\r\n\r\n"}, {get, "HD f0 O7\r\n"}, {get, "NS O7\r\n"}, {get, strings.Repeat("x", 9000)},
	{set, "EN\r\n"}, {set, "HD O7\r\n"}, {set, "HD c1x O7\r\n"}, {set, "VA 0 c1 O7\r\n\r\n"},
	{getMany, "VALUE p:c 0 6\r\nsecret\r\nEND\r\n"}, {getMany, "VALUE a 0 0\r\n\r\nEND\r\n"},
	{getMany, "VALUE p:b 0 0\r\n\r\nVALUE p:b 0 0\r\n\r\nEND\r\n"}, {getMany, "VALUE p:a x 0\r\n\r\nEND\r\n"},
	{getMany, "VALUE p:a 0 4194305\r\n"}, {getMany, "EN\r\n"}, {text, "HD O7\r\n"},
}

func TestRepliesDecodeHoweverTheyAreSplit(t *testing.T) {
	for _, tc := range goodReplies {
		twice := tc.stream + tc.stream
		for _, src := range []io.Reader{strings.NewReader(twice), iotest.OneByteReader(strings.NewReader(twice))} {
			d := decoder(src)
			for range 2 {
				var got meta.Reply
				require.NoError(t, d.Decode(&tc.expect, &got), "%q", tc.stream)
				assert.Equal(t, tc.want, got, "%q", tc.stream)
			}
		}
	}
}

func TestATruncatedReplyIsNeitherCompleteNorDecoded(t *testing.T) {
	for _, tc := range goodReplies {
		for n := 1; n <= len(tc.stream); n++ {
			d, whole := decoder(strings.NewReader(tc.stream[:n])), n == len(tc.stream)
			require.NoError(t, d.Fill())
			if tc.expect.Op != meta.GetMany && tc.expect.Op != meta.Text {
				assert.Equal(t, whole, d.Complete(&meta.Expect{}), "%q", tc.stream[:n])
			}
			assert.Equal(t, whole, d.Decode(&tc.expect, new(meta.Reply)) == nil, "%q", tc.stream[:n])
		}
	}
}

func TestAReplyThatDoesNotFitItsRequestIsRefusedUnquoted(t *testing.T) {
	for _, tc := range badReplies {
		_, err := decode(tc.expect, tc.stream)
		require.ErrorIs(t, err, meta.ErrProtocol, "%.60q", tc.stream)
		assert.NotContains(t, err.Error(), "secret")
	}
}

func TestRefusalsKeepTheStreamAndMatchTheirSentinels(t *testing.T) {
	for line, want := range map[string]error{
		"SERVER_ERROR object too large for cache":                      errs.ErrTooLarge,
		"SERVER_ERROR out of memory storing object":                    meta.ErrNoMemory,
		"CLIENT_ERROR cannot increment or decrement non-numeric value": errs.ErrNotNumber,
	} {
		r, err := decode(count, line+"\r\n")
		require.NoError(t, err)
		assert.ErrorIs(t, r.Refusal(), want)
	}
}

func TestValuesOfEverySizeSurviveTheBuffer(t *testing.T) {
	for _, size := range []int{1, 4082, 4096, 128 << 10, 128<<10 + 1, 256 << 10, 1<<20 + 1, maxValue} {
		value := strings.Repeat("0123456789\r\n", size/12+1)[:size]
		reply := fmt.Sprintf("VA %d f0 O7\r\n%s\r\n", size, value)
		d := decoder(iotest.HalfReader(strings.NewReader(reply + reply)))
		for _, borrow := range []meta.Want{0, meta.Borrow} {
			var r meta.Reply
			require.NoError(t, d.Decode(&meta.Expect{Want: get.Want | borrow, Opaque: 7}, &r))
			assert.True(t, value == string(r.Value), "%d bytes", size)
			d.Shrink()
		}
	}
}

func TestValuesThatShareAnAllocationCannotOverwriteEachOther(t *testing.T) {
	r, err := decode(getMany, "VALUE p:a 0 2\r\naa\r\nVALUE p:b 0 2\r\nbb\r\nEND\r\n")
	require.NoError(t, err)
	assert.Equal(t, "aaxx", string(append(r.Hits[0].Value, "xx"...)))
	assert.Equal(t, "bb", string(r.Hits[1].Value))
}

func TestAnAnnouncedLengthAloneCostsLittleMemory(t *testing.T) {
	d := decoder(strings.NewReader("VA 1000000000 f0 O7\r\nshort"))
	d.MaxValue = 1 << 30
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	require.Error(t, d.Decode(&get, new(meta.Reply)))
	runtime.ReadMemStats(&after)
	assert.Less(t, after.TotalAlloc-before.TotalAlloc, uint64(8<<20))
}

func TestEndlessStatisticsAreCutOff(t *testing.T) {
	_, err := decode(text, strings.Repeat("STAT a 1\r\n", 100_000))
	assert.ErrorIs(t, err, meta.ErrProtocol)
}

func FuzzDecode(f *testing.F) {
	for _, tc := range goodReplies {
		f.Add(uint8(tc.expect.Op), uint16(tc.expect.Want), tc.stream)
	}
	for _, tc := range badReplies {
		f.Add(uint8(tc.expect.Op), uint16(tc.expect.Want), tc.stream)
	}
	f.Add(uint8(meta.Get), uint16(meta.WantValue), "VA 200000 O7\n0")
	f.Fuzz(func(t *testing.T, op uint8, want uint16, stream string) {
		e := meta.Expect{Op: meta.Op(op) % (meta.Text + 1), Want: meta.Want(want), Opaque: 7, Keys: getMany.Keys}
		whole, err := decode(e, stream)
		var split meta.Reply
		splitErr := decoder(iotest.OneByteReader(strings.NewReader(stream))).Decode(&e, &split)
		if len(stream) <= 8<<10 { // a longer line passes only if it arrives at once
			// A cut stream ends in either kind of EOF, depending on what was buffered.
			require.Equal(t, err == nil, splitErr == nil)
			require.Equal(t, errors.Is(err, meta.ErrProtocol), errors.Is(splitErr, meta.ErrProtocol))
			require.Equal(t, whole, split)
		}
		if err != nil {
			return
		}
		require.NotZero(t, whole.Status)
		require.Contains(t, stream, string(whole.Value))
		for _, hit := range whole.Hits {
			require.Contains(t, stream, "p:"+e.Keys[hit.Index]+" ")
			require.Contains(t, stream, string(hit.Value)+"\r\n")
		}
	})
}
