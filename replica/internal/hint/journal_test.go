package hint

import (
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

const (
	goldenHeader = "HRH1\x00\x00\x00\x00\x00\x00\x01\x2c"
	goldenIDs    = "\x01\x02\x03\x04\x05\x06\x07\x08\x11\x12\x13\x14\x15\x16\x17\x18"
	goldenServer = 0x0102030405060708
	goldenWriter = 0x1112131415161718
)

var goldenJournal = goldenHeader +
	"K" + goldenIDs + "\x01\x06user:1" +
	"R" + goldenIDs + "\x02" + strings.Repeat("\x00", 30) + "\x08" + strings.Repeat("\x00", 4065) +
	"A" + goldenIDs + "\xac\x02"

func keyRecords(server uint64, n int) []Record {
	records := make([]Record, n)
	for i := range records {
		records[i] = Record{Server: server, Writer: 9, Key: "key" + strconv.Itoa(i)}
	}
	return records
}

func covers(j *Journal, want Record) bool {
	return slices.ContainsFunc(j.Records, func(r Record) bool {
		return r.Server == want.Server && r.Ordinal >= want.Ordinal && (r.Key == want.Key || r.Key == EveryKey)
	})
}

// A failure here means that old and new clients would lose each other's hints. See docs/contributing/formats.md.
func TestGoldenJournal(t *testing.T) {
	want := Journal{Last: 300, Records: []Record{
		{Server: goldenServer, Writer: goldenWriter, Ordinal: 1, Key: "user:1"},
		{Server: goldenServer, Writer: goldenWriter, Ordinal: 2},
		{Server: goldenServer, Writer: goldenWriter, Ordinal: 300},
	}}
	bitmap := strings.Index(goldenJournal, "R"+goldenIDs)
	assert.Equal(t, goldenJournal[:bitmap]+"A"+goldenIDs+"\x02"+goldenJournal[bitmap+18+4096:], string(want.Encode()), "a bitmap becomes a hint about every key")
	got, err := Parse([]byte(goldenJournal))
	require.NoError(t, err)
	assert.Equal(t, want, got)
}

func TestAppendedRecordsTakeTheNextOrdinals(t *testing.T) {
	data := []byte(goldenHeader)
	for _, r := range keyRecords(1, 2) {
		data = r.AppendTo(data)
	}
	j, err := Parse(data)
	require.NoError(t, err)
	require.Len(t, j.Records, 2)
	assert.Equal(t, []uint64{301, 302, 302}, []uint64{j.Records[0].Ordinal, j.Records[1].Ordinal, j.Last})
}

var damagedRecords = []string{
	"K", "K" + goldenIDs, "K" + goldenIDs + "\x80", "K" + goldenIDs + "\x00", "K" + goldenIDs + "\x00\x00",
	"K" + goldenIDs + "\x00\x02k", "K" + goldenIDs + "\x00\x03a\nb", "R" + goldenIDs + "\x00short",
	"A" + goldenIDs + strings.Repeat("\xff", 11), "Z" + goldenIDs + "\x00",
}

func TestDamageCostsOnlyTheRecordsAfterIt(t *testing.T) {
	for _, tail := range damagedRecords {
		j, err := Parse([]byte(goldenJournal + tail))
		assert.ErrorIs(t, err, ErrCorrupt, "%q", tail)
		assert.Len(t, j.Records, 3)
	}
	for _, data := range []string{"", "HRH1", "HRH2" + goldenJournal[4:]} {
		j, err := Parse([]byte(data))
		assert.ErrorIs(t, err, ErrCorrupt)
		assert.Zero(t, j)
	}
}

func TestTrimRemovesWhatWasDeliveredAndNeverReusesAnOrdinal(t *testing.T) {
	var j Journal
	j.Add(slices.Concat(keyRecords(1, 2), keyRecords(2, 1), keyRecords(3, 1)))
	j.Trim(func(r *Record) bool { return r.Ordinal == 1 || r.Ordinal == 4 })
	j.Add(keyRecords(3, 1))
	var ordinals []uint64
	for _, r := range j.Records {
		ordinals = append(ordinals, r.Ordinal)
	}
	assert.Equal(t, []uint64{2, 3, 5}, ordinals)
}

func TestCompactMergesRepeatsUnderTheLatestOrdinal(t *testing.T) {
	var j Journal
	j.Add([]Record{
		{Writer: 1, Key: "mine"}, {Writer: 1, Key: "shared"}, {Writer: 1},
		{Writer: 1, Key: "mine"}, {Writer: 3, Key: "shared"}, {Writer: 1},
	})
	j.Compact(Limit)
	assert.Equal(t, []Record{
		{Writer: 1, Ordinal: 4, Key: "mine"}, {Ordinal: 5, Key: "shared"}, {Writer: 1, Ordinal: 6},
	}, j.Records)
}

func TestGoldenWritersGiveTheDoubt(t *testing.T) {
	for writer, want := range map[uint64]Doubt{0: Void, 1: Void, 0x1113: Void, 2: Missed, 0x1112: Missed} {
		assert.Equal(t, want, (&Record{Writer: writer}).Doubt(), "writer %d", writer)
	}
}

func TestCompactKeepsEachDoubtAsItWas(t *testing.T) {
	var j Journal
	missed := keyRecords(1, 6000)
	for i := range missed {
		missed[i].Writer = Missed.Writer(uint64(100 + i))
	}
	j.Add(append(missed, Record{Server: 1, Writer: Void.Writer(100), Key: "key7"}))
	j.Compact(Limit)
	require.Len(t, j.Records, 2)
	assert.True(t, j.Records[0].Key == "key7" && j.Records[0].Doubt() == Void)
	assert.True(t, j.Records[1].Key == EveryKey && j.Records[1].Doubt() == Missed)
}

func TestCompactGivesUpPrecisionButNoHint(t *testing.T) {
	for _, size := range []int{Limit, 8 << 10, 512} {
		var j Journal
		j.Add(slices.Concat(keyRecords(1, 6000), keyRecords(2, 3)))
		before := slices.Clone(j.Records)
		j.Compact(size)
		assert.LessOrEqual(t, len(j.Encode()), size)
		for _, r := range before {
			require.True(t, covers(&j, r), "%+v in %d bytes", r, size)
		}
		assert.Subset(t, j.Records, before[6000:], "a server with few hints keeps its keys")
	}
}

func TestCompactDropsTheOldestOfTooManyServers(t *testing.T) {
	var j Journal
	for server := range uint64(200) {
		j.Add([]Record{{Server: server}})
	}
	j.Compact(1024)
	assert.LessOrEqual(t, len(j.Encode()), 1024)
	assert.True(t, covers(&j, Record{Server: 199, Key: "k"}))
}

func FuzzParse(f *testing.F) {
	f.Add([]byte(goldenJournal))
	for _, tail := range damagedRecords {
		f.Add([]byte(goldenHeader + "K" + goldenIDs + "\x00\x01k" + tail))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		j, _ := Parse(data) // what precedes damage must be sound too
		again, err := Parse(j.Encode())
		require.NoError(t, err)
		require.Len(t, again.Records, len(j.Records))
		for i, r := range j.Records {
			r.Ordinal = again.Records[i].Ordinal // a damaged counter can wrap to zero
			require.Equal(t, r, again.Records[i])
		}
		j.Compact(512)
		require.LessOrEqual(t, len(j.Encode()), 512)
	})
}
