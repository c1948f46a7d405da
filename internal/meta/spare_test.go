package meta_test

import (
	"math"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/highread-go/memcache/internal/meta"
)

func encode(req meta.Request) string {
	req.Key = "k"
	return string(req.AppendTo(nil, "p:", 7))
}

func TestASpareStoreIsAClassicCommandAndALookAtItsResult(t *testing.T) {
	const then = "\r\na\r\nb\r\nmg p:k f c s u O7\r\n"
	value := []byte("a\r\nb")
	assert.Equal(t, "add p:k 3 60 4"+then, encode(meta.Request{Op: meta.Add, Spare: true, Flags: 3, Expiry: 60, Value: value}))
	assert.Equal(t, "cas p:k 4294967295 -1 4 18446744073709551615"+then,
		encode(meta.Request{Op: meta.Set, Spare: true, Flags: math.MaxUint32, Expiry: -1, Value: value, CAS: math.MaxUint64}))
}

func TestSpareMeansNothingToOtherCommands(t *testing.T) {
	for _, req := range []meta.Request{{}, {Op: meta.Set}, {Op: meta.Append, CAS: 5}, {Op: meta.Delete, CAS: 5}, {Op: meta.Increment}} {
		plain := encode(req)
		req.Spare = true
		assert.False(t, req.Classic(), plain)
		assert.Equal(t, plain, encode(req))
	}
}

var spare = meta.Expect{
	Op: meta.Add, Opaque: 7, Classic: meta.ExpectClassic(&meta.Request{Op: meta.Add, Spare: true, Flags: 3, Value: []byte("four")}),
}

func TestBothRepliesToASpareStoreAreTakenAsOne(t *testing.T) {
	for first, want := range map[string]meta.Status{
		"STORED": meta.OK, "NOT_STORED": meta.NotStored, "EXISTS": meta.Changed, "NOT_FOUND": meta.NotFound,
		"SERVER_ERROR out of memory storing object": meta.Refused,
	} {
		d := decoder(strings.NewReader(first + "\r\nHD f3 c9 s4 O7\r\nEN O7\r\n"))
		var reply, next meta.Reply
		require.NoError(t, d.Decode(&spare, &reply), first)
		assert.Equal(t, want, reply.Status, first)
		if want == meta.Refused {
			assert.ErrorIs(t, reply.Refusal(), meta.ErrNoMemory)
		}
		require.NoError(t, d.Decode(&look, &next), first)
		assert.Equal(t, meta.NotFound, next.Status, first)
	}
}

func TestASpareStoreGetsNoCASOfAnItemThatIsPlainlyAnothers(t *testing.T) {
	reply, err := decode(spare, "STORED\r\nHD f3 c9 s4 O7\r\n")
	require.NoError(t, err)
	assert.EqualValues(t, 9, reply.CAS)

	for _, after := range []string{"HD f4 c9 s4 O7", "HD f3 c9 s5 O7", "EN O7"} {
		reply, err := decode(spare, "STORED\r\n"+after+"\r\n")
		require.NoError(t, err, after)
		assert.Equal(t, meta.OK, reply.Status, after)
		assert.NotContains(t, []uint64{9, 0}, reply.CAS, "%s: zero would make the next write unconditional", after)
	}
}

func TestASpareStoreNoticesAStreamThatIsOutOfStep(t *testing.T) {
	for _, stream := range []string{"HD O7\r\nEN O7\r\n", "\r\nEN O7\r\n", "STORED\r\nSTORED\r\n", "STORED\r\nHD f3 c9 s4 O8\r\n"} {
		_, err := decode(spare, stream)
		assert.ErrorIs(t, err, meta.ErrProtocol, "%q", stream)
	}
	const whole = "STORED\r\nHD f3 c9 s4 O7\r\n"
	for n := range len(whole) {
		_, err := decode(spare, whole[:n])
		assert.Error(t, err, "%q", whole[:n])
	}
}

func TestCreateStartsACounterAtItsDeltaAndLeavesAnOldOnesLifetimeAlone(t *testing.T) {
	assert.Equal(t, "ma p:k N3600 J25 D25 O7\r\n", encode(meta.Request{Op: meta.Increment, Want: meta.Create, Delta: 25, Expiry: 3600}))
	assert.Equal(t, "ma p:k v N0 J18446744073709551615 D18446744073709551615 O7\r\n",
		encode(meta.Request{Op: meta.Increment, Want: meta.Create | meta.WantValue, Delta: math.MaxUint64}))
}
