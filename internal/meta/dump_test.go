package meta_test

import (
	"io"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/highread-go/memcache/internal/meta"
)

func readDump(stream string) (entries []meta.Entry, lines int, err error) {
	d := decoder(strings.NewReader(stream))
	for {
		entry, err := d.NextEntry(func() { lines++ })
		if err != nil {
			return entries, lines, err
		}
		entries = append(entries, entry)
	}
}

func TestADumpYieldsTheDecodedKeysUnderThePrefix(t *testing.T) {
	for version, stream := range map[string]string{
		"1.6.18": "key=p%3Aa%25+b exp=-1 la=1 cas=5 fetch=no cls=1 size=63\nkey=other exp=-1 la=1 cas=6 fetch=no\nEND\r\n",
		"1.6.45": "OK\r\nkey=other exp=9 cas=6\nkey=p%3Aa%25+b exp=-1 la=1 cas=5 fetch=no cls=1 size=63 flags=0\nEND\r\n",
	} {
		entries, lines, err := readDump(stream)
		assert.Equal(t, io.EOF, err, version)
		assert.Equal(t, []meta.Entry{{Key: "a%+b", CAS: 5}}, entries, version)
		assert.Equal(t, strings.Count(stream, "\n"), lines, "every line is progress")
	}
}

func TestAFailedDumpNeverLooksComplete(t *testing.T) {
	for stream, want := range map[string]error{
		"":                    io.ErrUnexpectedEOF,
		"key=p%3Aa cas=1\nEN": io.ErrUnexpectedEOF,
		"BUSY currently processing crawler request\r\n": meta.ErrDumpBusy,
		"ERROR locked try again later\r\n":              meta.ErrDumpBusy,
		"ERROR metadump not allowed\r\n":                meta.ErrDumpRefused,
		"key=%zz cas=1\n":                               meta.ErrProtocol,
		"key=a exp=1\n":                                 meta.ErrProtocol,
		"\n":                                            meta.ErrProtocol,
	} {
		_, _, err := readDump(stream)
		assert.ErrorIs(t, err, want, "%q", stream)
	}
}

func TestARawReplyEndsAtAnMNThatIsNotInAValue(t *testing.T) {
	for _, reply := range []string{"", "OK\r\n", "VA 2 f0\r\nMN\r\n", "VALUE k 0 2\r\nMN\r\nEND\r\n"} {
		got, err := decoder(strings.NewReader(reply + "MN\r\n")).ReadRaw()
		require.NoError(t, err)
		assert.Equal(t, reply, string(got))
	}
	_, err := decoder(strings.NewReader("VA 99999999999\r\n")).ReadRaw()
	assert.ErrorIs(t, err, meta.ErrProtocol)
}
