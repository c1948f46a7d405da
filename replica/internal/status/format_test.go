package status_test

import (
	"bytes"
	"encoding/binary"
	"encoding/hex"
	"fmt"
	"math"
	"runtime"
	"slices"
	"strings"
	"testing"
	"unicode"
	"unicode/utf8"

	"github.com/cespare/xxhash/v2"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/highread-go/memcache/cluster"
	"github.com/highread-go/memcache/replica/internal/hint"
	"github.com/highread-go/memcache/replica/internal/status"
)

const headerSize = 12

// A failure of a golden test means that old and new clients would misread each
// other. These are the examples in docs/contributing/formats.md.
var (
	goldenStatus = status.Status{
		ID: 0x01020305, Doubt: hint.Missed, Raised: 2, Lists: []uint64{0x1112131415161718}, Term: 4, Dropped: 3,
		Hinted: []status.Name{0x21222324}, Known: true,
		Peers: []status.Peer{{Name: 0x21222324, Run: 0x3133, Epoch: 0x81828384, ID: 0x41424345, Excused: true}},
	}
	statusBytes = padded(`48525332 00000033 ff3bec4d
		01020305 01 00000002  0001 1112131415161718  00000004 00000003
		0001 21222324  0001 21222324 3133 81828384 41424345 01  01`)

	goldenList = status.NewList([]cluster.Server{{Name: "a2"}, {Name: "a1"}}, []cluster.Server{{Name: "b1", Weight: 3}})
	listBytes  = padded(`48524c32 0000001c 5eece3b0
		0002 0002 6131 00000001 0002 6132 00000001
		0001 0002 6231 00000003`)

	goldenRound = status.Round{
		ID: 0x01020305, Began: 1_700_000_000_000, Positions: []status.Position{{Holder: 0x21222324, Epoch: 0x81828384, Ordinal: 301}},
		StatusID: 0x41424345, Raised: 2, Lists: []uint64{0x1112131415161718},
		LeasedUntil: 1_700_000_004_096, Walked: 1024, Sweep: 0x5152535455565758,
		Walks: 1, WalkedAt: 1_699_999_997_952, Failures: 3, Cause: "busy", WaitingSince: 1_699_999_993_856,
	}
	roundBytes = padded(`48525232 0000005a 6e707e51
		01020305 0000018bcfe56800  0001 21222324 81828384 000000000000012d
		41424345 00000002  0001 1112131415161718
		0000018bcfe57800 0400 5152535455565758
		01 0000018bcfe56000 03 0004 62757379 0000018bcfe55000`)
)

// padded returns the bytes of some hex, and zeros up to the smallest size of a record.
func padded(text string) []byte {
	b, err := hex.DecodeString(strings.Join(strings.Fields(text), ""))
	if err != nil {
		panic(err)
	}
	return append(b, make([]byte, 512-len(b))...)
}

// envelope wraps any body as another client would, but for the padding.
func envelope(magic string, body []byte) []byte {
	b := binary.BigEndian.AppendUint32([]byte(magic), uint32(len(body)))
	return append(binary.BigEndian.AppendUint32(b, uint32(xxhash.Sum64(body))), body...)
}

func bodyOf(record []byte) []byte {
	return slices.Clone(record[headerSize:][:binary.BigEndian.Uint32(record[4:])])
}

func TestGoldenStatus(t *testing.T) {
	assert.Equal(t, statusBytes, goldenStatus.Encode())
	got, err := status.Parse(statusBytes)
	require.NoError(t, err)
	assert.Equal(t, &goldenStatus, got)
}

var tailBytes = padded(`61626364 71727375 01 01  0001 21222324
	0001 21222324 51525354 91929394 03  0001 a1a2a3a4 01`)[:38]

func TestGoldenFieldsOfVersion3FollowThoseOfVersion2(t *testing.T) {
	want := goldenStatus
	want.Unfilled, want.Doubt, want.Peers = 0x61626364, hint.Unsure, slices.Clone(want.Peers)
	want.Succeeds, want.Marked, want.Peers[0].Unfilled = 0x71727375, true, true
	want.Marks = []status.Mark{{Subject: 0x21222324, Holder: 0x51525354, Epoch: 0x91929394, Copies: 3}}
	want.Losses = []status.Loss{{Epoch: 0xa1a2a3a4, Kind: status.Hidden}}
	assert.Equal(t, append(bodyOf(statusBytes), tailBytes...), bodyOf(want.Encode()))
	got, err := status.Parse(want.Encode())
	require.NoError(t, err)
	assert.Equal(t, &want, got)
}

func TestGoldenList(t *testing.T) {
	const fingerprint uint64 = 0x9dfc66385eece3b0
	assert.Equal(t, listBytes, goldenList.Encode())
	assert.Equal(t, fingerprint, goldenList.Fingerprint)
	got, err := status.ParseList(listBytes, fingerprint)
	require.NoError(t, err)
	assert.Equal(t, goldenList, got)
}

func TestGoldenRound(t *testing.T) {
	assert.Equal(t, roundBytes, goldenRound.Encode())
	assert.Equal(t, goldenRound, status.ParseRound(roundBytes))
	assert.Equal(t, uint16(1120), status.Slice("user:1"))
}

// A format's read says whether data is its golden record. It fails the test if
// data is taken for anything else.
type format struct {
	name, magic string
	golden      []byte
	read        func(t *testing.T, data []byte) (whole bool)
}

var formats = []format{
	{"status", "HRS2", statusBytes, func(t *testing.T, data []byte) bool {
		got, err := status.Parse(data)
		return wholeOrDamaged(t, &goldenStatus, got, err)
	}},
	{"list", "HRL2", listBytes, func(t *testing.T, data []byte) bool {
		got, err := status.ParseList(data, goldenList.Fingerprint)
		return wholeOrDamaged(t, goldenList, got, err)
	}},
	{"round", "HRR2", roundBytes, func(t *testing.T, data []byte) bool {
		got := status.ParseRound(data)
		if got.ID == 0 {
			require.Zero(t, got)
			return false
		}
		require.Equal(t, goldenRound, got)
		return true
	}},
}

func wholeOrDamaged[T any](t *testing.T, want, got *T, err error) bool {
	if err != nil {
		require.ErrorIs(t, err, status.ErrDamaged)
		require.Nil(t, got)
		return false
	}
	require.Equal(t, want, got)
	return true
}

func eachFormat(t *testing.T, test func(*testing.T, format)) {
	for _, f := range formats {
		t.Run(f.name, func(t *testing.T) { test(t, f) })
	}
}

func TestDamageAtAnyByteIsNoticedUnlessItIsInThePadding(t *testing.T) {
	eachFormat(t, func(t *testing.T, f format) {
		end := headerSize + len(bodyOf(f.golden))
		for at := range f.golden {
			assert.Equal(t, at >= end, f.read(t, f.golden[:at]), "cut at %d", at)
			for _, flip := range []byte{1, 2, 4, 8, 16, 32, 64, 128, 255} {
				data := slices.Clone(f.golden)
				data[at] ^= flip
				assert.Equal(t, at >= end, f.read(t, data), "byte %d ^ %#x", at, flip)
			}
		}
	})
}

func TestABodyThatEndsEarlyIsDamagedDespiteItsChecksum(t *testing.T) {
	eachFormat(t, func(t *testing.T, f format) {
		body := bodyOf(f.golden)
		for at := range body {
			assert.False(t, f.read(t, append(envelope(f.magic, body[:at]), body[at:]...)), "%d bytes", at)
		}
	})
}

func TestALaterReleaseMayAddFields(t *testing.T) {
	eachFormat(t, func(t *testing.T, f format) {
		assert.True(t, f.read(t, envelope(f.magic, append(bodyOf(f.golden), strings.Repeat("\x00", 16)+"more"...))))
	})
}

func TestOneKindOfRecordIsNeverTakenForAnother(t *testing.T) {
	eachFormat(t, func(t *testing.T, f format) {
		for _, magic := range []string{"HRS2", "HRL2", "HRR2", "HRH1", "HRS3"} {
			assert.Equal(t, magic == f.magic, f.read(t, envelope(magic, bodyOf(f.golden))), magic)
		}
	})
}

func TestARecordHasAtMost256KiB(t *testing.T) {
	eachFormat(t, func(t *testing.T, f format) {
		largest := slices.Concat(f.golden, make([]byte, 256<<10-len(f.golden)))
		assert.True(t, f.read(t, largest))
		assert.False(t, f.read(t, append(largest, 0)))
	})
}

func TestRecordsArePaddedToAPowerOfTwo(t *testing.T) {
	const rest = headerSize + 2 + 2 + 4 + 2 // all of a list of one server but its name
	for content, want := range map[int]int{rest + 1: 512, 512: 512, 513: 1024, 1024: 1024, 5000: 8192} {
		list := status.NewList([]cluster.Server{{Name: strings.Repeat("n", content-rest)}}, nil)
		assert.Len(t, list.Encode(), want, "%d bytes of content", content)
	}
}

func TestAListHasAtMost4096ServersAndTheirStatusFits(t *testing.T) {
	servers, s := make([]cluster.Server, 4097), status.Status{ID: 1}
	for i := range servers {
		servers[i].Name = fmt.Sprintf("cache-%d.cache.example.com:11211", i)
		s.Hinted, s.Peers = append(s.Hinted, status.Name(i)), append(s.Peers, status.Peer{Name: status.Name(i)})
	}
	for n, want := range map[int]error{4096: nil, 4097: status.ErrDamaged} {
		list := status.NewList(servers[:2000], servers[2000:n])
		_, err := status.ParseList(list.Encode(), list.Fingerprint)
		assert.ErrorIs(t, err, want, "%d servers", n)
	}
	got, err := status.Parse(s.Encode())
	require.NoError(t, err)
	assert.True(t, s.Equal(got))
}

func TestFieldsOutOfRangeNeverGiveTrust(t *testing.T) {
	lists := make([]uint64, status.MaxLists+1)
	for i := range lists {
		lists[i] = uint64(i)
	}
	for name, c := range map[string]struct {
		status.Status
		want error
	}{
		"no ID":                   {status.Status{}, status.ErrDamaged},
		"the most lists":          {status.Status{ID: 1, Lists: lists[:status.MaxLists]}, nil},
		"one list more":           {status.Status{ID: 1, Lists: lists}, status.ErrDamaged},
		"dropped in a later term": {status.Status{ID: 1, Term: 1, Dropped: 2}, status.ErrDamaged},
	} {
		_, err := status.Parse(c.Encode())
		assert.ErrorIs(t, err, c.want, name)
	}

	body := bodyOf(statusBytes)
	body[4] = 200
	got, err := status.Parse(envelope("HRS2", body))
	require.NoError(t, err)
	assert.Equal(t, hint.Void, got.Doubt)

	_, err = status.ParseList(listBytes, goldenList.Fingerprint+1)
	assert.ErrorIs(t, err, status.ErrDamaged, "a list under another's name")

	assert.NotZero(t, status.ParseRound((&status.Round{ID: 1, Walked: status.Slices}).Encode()))
	assert.Zero(t, status.ParseRound((&status.Round{ID: 1, Walked: status.Slices + 1}).Encode()))
}

func TestALongCauseIsCutBetweenCharacters(t *testing.T) {
	got := status.ParseRound((&status.Round{Cause: "x" + strings.Repeat("é", 1000)}).Encode())
	assert.Equal(t, "x"+strings.Repeat("é", 124), got.Cause)
}

// seed adds a golden record, its body, and bodies that claim to hold far more than they do.
func seed(f *testing.F, golden []byte) {
	f.Add(golden)
	body := bodyOf(golden)
	f.Add(body)
	for at := range body {
		f.Add(slices.Concat(body[:at], bytes.Repeat([]byte{math.MaxUint8}, 4)))
	}
}

// parseBothWays gives parse the data as a record, and as the body of one, since
// a fuzzer would never get past the checksum. It bounds what parse allocates.
func parseBothWays(t *testing.T, magic string, data []byte, parse func(record []byte)) {
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	parse(data)
	parse(envelope(magic, data))
	runtime.ReadMemStats(&after)
	require.Less(t, after.TotalAlloc-before.TotalAlloc, uint64(1<<20+256*len(data)))
}

func FuzzParse(f *testing.F) {
	seed(f, statusBytes)
	seed(f, envelope("HRS2", append(bodyOf(statusBytes), tailBytes...)))
	f.Fuzz(func(t *testing.T, data []byte) {
		parseBothWays(t, "HRS2", data, func(record []byte) {
			s, err := status.Parse(record)
			if err != nil {
				require.ErrorIs(t, err, status.ErrDamaged)
				return
			}
			require.True(t, s.ID != 0 && s.Doubt <= hint.Void && len(s.Lists) <= status.MaxLists)
			again, err := status.Parse(s.Encode())
			require.NoError(t, err)
			require.Equal(t, s, again)
		})
	})
}

func FuzzParseList(f *testing.F) {
	seed(f, listBytes)
	f.Fuzz(func(t *testing.T, data []byte) {
		hash := xxhash.Sum64(data)
		parseBothWays(t, "HRL2", data, func(record []byte) {
			list, err := status.ParseList(record, hash)
			if err != nil {
				require.ErrorIs(t, err, status.ErrDamaged)
				return
			}
			again, err := status.ParseList(list.Encode(), hash)
			require.NoError(t, err)
			require.Equal(t, list.Place(hash), again.Place(hash))
			requirePrintable(t, list.Difference(goldenList)+strings.Join(slices.Concat(list.Names(0), list.Names(1)), ""))
		})
	})
}

func FuzzParseRound(f *testing.F) {
	seed(f, roundBytes)
	f.Add((&status.Round{ID: 1, Cause: "\x1b[2J\n"}).Encode())
	f.Fuzz(func(t *testing.T, data []byte) {
		parseBothWays(t, "HRR2", data, func(record []byte) {
			round := status.ParseRound(record)
			require.LessOrEqual(t, int(round.Walked), status.Slices)
			requirePrintable(t, round.Cause)
			again := status.ParseRound(round.Encode())
			require.True(t, strings.HasPrefix(round.Cause, again.Cause))
			again.Cause = round.Cause
			require.Equal(t, round, again)
		})
	})
}

func requirePrintable(t *testing.T, text string) {
	require.True(t, utf8.ValidString(text) && !strings.ContainsFunc(text, unicode.IsControl), "%q", text)
}
