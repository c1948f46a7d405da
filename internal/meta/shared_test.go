package meta_test

import (
	"io"
	"strings"
	"testing"
	"testing/iotest"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/highread-go/memcache/internal/meta"
)

// decodeShared returns each key's value, or "-" for a miss, up to the first error.
func decodeShared(src io.Reader, keys ...string) (values []string, err error) {
	d := meta.Decoder{Buffer: meta.NewBuffer(src), Prefix: "ns:", MaxValue: 1 << 20}
	for i, key := range keys {
		var r meta.Reply
		if err := d.Decode(&meta.Expect{Op: meta.GetShared, Key: key, Partial: i < len(keys)-1}, &r); err != nil {
			return values, err
		}
		if r.Status == meta.NotFound {
			r.Value = []byte("-")
		}
		values = append(values, string(r.Value))
	}
	return values, nil
}

func TestASharedGetGivesEachKeyItsOwnPart(t *testing.T) {
	const reply = "VALUE ns:b 0 3\r\nEND\r\nVALUE ns:b 0 3\r\nEND\r\nVALUE ns:d 7 0\r\n\r\nEND\r\n"
	values, err := decodeShared(iotest.OneByteReader(strings.NewReader(reply)), "a", "b", "b", "c", "d", "e")
	require.NoError(t, err)
	assert.Equal(t, []string{"-", "END", "END", "-", "", "-"}, values)
}

func TestASharedGetNeverHandsOutAnotherKeysValue(t *testing.T) {
	for _, reply := range []string{
		"VALUE ns:other 0 1\r\nx\r\nEND\r\n",
		"VALUE xx:a 0 1\r\nx\r\nEND\r\n",
		"VA 1 O1\r\nx\r\n",
		"SERVER_ERROR out of memory writing get response\r\n",
	} {
		values, err := decodeShared(strings.NewReader(reply), "a", "b")
		require.ErrorIs(t, err, meta.ErrProtocol, reply)
		assert.NotContains(t, values, "x")
	}
}

func FuzzSharedGet(f *testing.F) {
	f.Add("VALUE ns:a 0 1\r\nx\r\nVALUE ns:b 0 1\r\ny\r\nEND\r\n")
	f.Add("VALUE ns:b 0 99999999999999999999\r\n")
	f.Add("VALUE \n")
	f.Fuzz(func(t *testing.T, reply string) {
		d := meta.Decoder{Buffer: meta.NewBuffer(strings.NewReader(reply))}
		if d.Fill() == nil {
			d.Complete(&meta.Expect{Op: meta.GetShared})
		}
		values, _ := decodeShared(strings.NewReader(reply), "a", "b")
		for i, value := range values {
			if value != "-" {
				assert.Contains(t, reply, "ns:"+"ab"[i:i+1]+" ")
			}
		}
	})
}
