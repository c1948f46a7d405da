package sidecar

import (
	"cmp"
	"encoding/base64"
	"encoding/binary"
	"flag"
	"fmt"
	"math/rand/v2"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/highread-go/memcache/highread/highreadtest"
)

var (
	seed    = flag.Uint64("seed", 1, "the seed of the random commands")
	batches = flag.Int("batches", 300, "how many batches of random commands to compare with memcached")
)

// bothSides returns connections to a memcached, and to a sidecar with four more behind it.
func bothSides(t *testing.T) [2]*caller {
	t.Parallel()
	fleet, _ := newFleet(t, highreadtest.Real())
	alone := fleet.AddServer()
	if v := alone.Command("version"); v != "VERSION 1.6.18\r\n" {
		t.Skipf("the sidecar follows 1.6.18, and this is %s", v)
	}
	return [2]*caller{dial(t, alone.Addr()), dial(t, start(t, fleet, Config{}).addr)}
}

// A script makes random commands. Each side has its own CAS values, so a command has "<key>" for
// the last one that was seen. Counters keep their length, since memcached pads one only at times.
type script struct{ *rand.Rand }

func pick[T any](s script, choices ...T) T { return choices[s.IntN(len(choices))] }

func (s script) item() (key, value string) {
	if s.IntN(3) == 0 {
		return pick(s, "n1", "n2"), strconv.Itoa(500_000 + s.IntN(100))
	}
	return pick(s, "a", "b", "c", "tab\tbed", strings.Repeat("k", 250)), pick(s, "", "x", "two\r\nlines", "END", strings.Repeat("v", 3000))
}

func (s script) key() string {
	key, _ := s.item()
	return key
}

// expiry gives TTLs that can be told apart after rounding, and a date that has passed.
func (s script) expiry() int64 {
	return pick(s, 0, 0, 100_000, 500_000, 2_592_001, time.Now().Unix()+9_000_000)
}

func (s script) cas(key string) string {
	return pick(s, "<"+key+">", "<"+key+">", "<"+key+">", "999999999")
}

// flags returns some of the choices, in any order.
func (s script) flags(choices ...string) (text string) {
	for _, i := range s.Perm(len(choices)) {
		if s.IntN(3) == 0 {
			text += " " + choices[i]
		}
	}
	return text
}

func (s script) command() string {
	key, value := s.item()
	expiry, noreply := pick(s, s.expiry(), s.expiry(), s.expiry(), -1), pick(s, "", "", " noreply")
	if s.IntN(2) == 0 {
		return s.metaCommand(key, value)
	}
	switch s.IntN(12) {
	case 0, 1, 2:
		return fmt.Sprintf("%s %s %d %d %d%s|%s|", pick(s, "set", "set", "add", "replace"), key, pick[uint32](s, 0, 7, 1<<32-1), expiry, len(value), noreply, value)
	case 3:
		return fmt.Sprintf("%s %s 9 9 2%s|zz|", pick(s, "append", "prepend"), pick(s, "a", "b"), noreply)
	case 4, 5:
		return fmt.Sprintf("cas %s 3 %d %d %s%s|%s|", key, expiry, len(value), s.cas(key), noreply, value)
	case 6, 7:
		return fmt.Sprintf("%s %s%s|", pick(s, "get", "gets", "gets", fmt.Sprint("gat ", expiry), fmt.Sprint("gats ", expiry)), key, s.flags(s.key(), s.key(), "absent "))
	case 8:
		return fmt.Sprintf("delete %s%s%s|", key, pick(s, "", "", " 0", " 5"), noreply)
	case 9:
		return fmt.Sprintf("%s %s %d%s|", pick(s, "incr", "decr"), key, s.IntN(10), noreply)
	case 10:
		return fmt.Sprintf("touch %s %d%s|", key, expiry, noreply)
	}
	return pick(s, "|", "get|", "nonsense|", "incr n1 -1|", "incr n1|", "touch a soon|", "gat soon a|", "delete|", "verbosity 0|", "verbosity|", "mg|", "mg a v v|",
		"ms a 1 MX|x|", "ma n1 MX|", "mg a Tx|", "mg a O"+strings.Repeat("o", 32)+"|", "delete "+strings.Repeat("k", 251)+"|", "get  a   b \n")
}

func (s script) metaCommand(key, value string) string {
	ttl, compare := fmt.Sprint("T", pick(s, 0, 100_000, 500_000)), "C"+s.cas(key)
	switch s.IntN(7) {
	case 0, 1:
		return fmt.Sprintf("mg %s k%s|", key, s.flags("v", "f", "s", "t", "c", "q", "u", "Oxy", "Pp", ttl))
	case 2:
		return fmt.Sprintf("ms %s %d k%s|%s|", key, len(value), s.flags("c", "q", "O1", "F5", ttl, pick(s, "ME", "MR", "MS", compare, "MR "+compare)), value)
	case 3:
		key = pick(s, "a", "b")
		return fmt.Sprintf("ms %s 1 k %s%s|y|", key, pick(s, "MA", "MP"), s.flags("c", "q", "F5", ttl, "C"+s.cas(key)))
	case 4:
		return fmt.Sprintf("md %s%s|", key, s.flags("k", "q", "O2", compare))
	case 5:
		// There is no T, which memcached loses while an earlier reply still refers to the item.
		key = pick(s, "n1", "n2")
		return fmt.Sprintf("ma %s k%s%s|", key, s.flags("N100000 J500000", "D3", "MD", "C"+s.cas(key), "O3"), s.flags("v", "t", "c"))
	}
	key = base64.StdEncoding.EncodeToString([]byte(pick(s, "with space", "\x00\r\n\xff")))
	return pick(s, "ms "+key+" 1 b k|x|", "mg "+key+" k v b|", "md "+key+" b k|")
}

var (
	casReference = regexp.MustCompile(`<[^>]+>`)
	textCAS      = regexp.MustCompile(`VALUE (\S+|tab\tbed)( \d+ \d+) (\d+)\|`)
	metaCAS      = regexp.MustCompile(` k([^ |]+)([^|]*) c([1-9]\d*)`)
	metaTTL      = regexp.MustCompile(` t\d+`)
)

func TestRandomTextAndMetaCommandsGetMemcachedsReplies(t *testing.T) {
	sides, s := bothSides(t), script{rand.New(rand.NewPCG(*seed, 0))}
	known := [2]map[string]string{{}, {}}
	for n := range *batches {
		var batch string
		for range 1 + s.IntN(8) {
			batch += s.command()
		}
		var replies [2]string
		for i, side := range sides {
			reply := side.ask(casReference.ReplaceAllStringFunc(batch, func(key string) string {
				return cmp.Or(known[i][strings.Trim(key, "<>")], "0")
			}))
			for line := range strings.SplitAfterSeq(reply, "|") {
				for _, pattern := range []*regexp.Regexp{textCAS, metaCAS} {
					if m := pattern.FindStringSubmatch(line); m != nil {
						known[i][m[1]], line = m[3], strings.Replace(line, m[0], m[1]+m[2]+" CAS ", 1)
					}
				}
				replies[i] += metaTTL.ReplaceAllStringFunc(line, func(ttl string) string {
					seconds, _ := strconv.Atoi(ttl[2:])
					return fmt.Sprint(" t~", (seconds+50_000)/100_000)
				})
			}
		}
		require.Equal(t, replies[0], replies[1], "seed %d, batch %d: %s", *seed, n, batch)
	}
}

// packet returns a request whose CAS is 1 if it should be the key's last known.
func (s script) packet() packet {
	word := func(n int64) string { return string(binary.BigEndian.AppendUint32(nil, uint32(n))) }
	key, value := s.item()
	cas := pick[uint64](s, 0, 0, 0, 1, 1, 999999999)
	switch s.IntN(10) {
	case 0, 1, 2:
		return packet{opcode: pick[byte](s, 0x00, 0x09, 0x0c, 0x0d), key: key}
	case 3:
		return packet{opcode: pick[byte](s, 0x1c, 0x1d, 0x1e, 0x23, 0x24), key: key, extras: word(s.expiry())}
	case 4, 5, 6:
		return packet{opcode: pick[byte](s, 1, 1, 2, 3, 0x11, 0x12, 0x13), key: key, extras: word(s.Int64N(9)) + word(s.expiry()), value: value, cas: cas}
	case 7:
		return packet{opcode: pick[byte](s, 0x0e, 0x0f, 0x19, 0x1a), key: pick(s, "a", "b"), value: "zz", cas: cas}
	case 8:
		extras := word(0) + word(s.Int64N(9)) + word(0) + word(500_000) + word(pick[int64](s, 0, 100_000, -1))
		return packet{opcode: pick[byte](s, 5, 6, 0x15, 0x16), key: pick(s, "n1", "n2"), extras: extras, cas: cas}
	}
	return pick(s, packet{opcode: pick[byte](s, 4, 0x14), key: key, cas: cas}, packet{opcode: 0x55, value: "unknown"})
}

func TestRandomBinaryCommandsGetMemcachedsReplies(t *testing.T) {
	sides, s := bothSides(t), script{rand.New(rand.NewPCG(*seed, 0))}
	known := [2]map[string]uint64{{}, {}}
	for n := range *batches {
		batch := make([]packet, 1+s.IntN(8))
		for i := range batch {
			batch[i] = s.packet()
			batch[i].opaque = uint32(i)
		}
		var replies [2][]packet
		for i, side := range sides {
			own := slices.Clone(batch)
			for j := range own {
				if own[j].cas == 1 {
					own[j].cas = known[i][own[j].key]
				}
			}
			for _, reply := range side.exchange(own...) {
				if extends := reply.opcode == 0x0e || reply.opcode == 0x0f; reply.cas != 0 && (!extends || own[reply.opaque].cas != 0) {
					known[i][own[reply.opaque].key] = reply.cas
				}
				reply.cas = min(reply.cas, 1)
				replies[i] = append(replies[i], reply)
			}
		}
		require.Equal(t, replies[0], replies[1], "seed %d, batch %d: %.40v", *seed, n, batch)
	}
}
