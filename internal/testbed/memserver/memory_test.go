package memserver_test

import (
	"bufio"
	"fmt"
	"io"
	"maps"
	"math/rand/v2"
	"net"
	"regexp"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/highread-go/memcache/internal/testbed/rawcmd"
)

const (
	noMemory = "SERVER_ERROR out of memory storing object|"

	// smallestPerPage is the chunks in a page of the smallest class.
	smallestPerPage = 10922
)

// Under full, a class has one page unless it was among the first to ask.
var full = []string{"-M", "-m", "2"}

// repeat returns format n times, with its %d counting from zero.
func repeat(format string, n int) string {
	var text strings.Builder
	for i := range n {
		fmt.Fprintf(&text, format, i)
	}
	return text.String()
}

// fillSmallest leaves that many chunks free in the smallest class, after storing
// "a" in a larger class and "n" in the smallest.
func fillSmallest(free int) turn {
	return turn{big("ms a %d", 500) + "ms n 1|9|" + repeat("ms k%d 1 q|x|", smallestPerPage-1-free), "HD|HD|"}
}

var memoryScripts = []script{
	{name: "-M refuses a full class and no other", args: full, turns: []turn{
		fillSmallest(0),
		{"ms z 1|x|ms z 0 q||set z 0 0 1 noreply|x|", noMemory + noMemory},
		{big("ms z %d", 500) + big("ms y %d", 5000) + "mg k0 s|", "HD|HD|HD s1|"},
		{"md k1|ms x 1|x|ms w 1|x|", "HD|HD|" + noMemory},
	}},
	{name: "-M: a classic set drops the old value and the other commands keep it", args: full, turns: []turn{
		fillSmallest(0),
		{"add a 0 0 0||append a 0 0 0||prepend a 0 0 0||replace a 0 0 0||cas a 0 0 0 1||", strings.Repeat(noMemory, 5)},
		{"touch a 100|mg a s t|mg a T200 t|", "TOUCHED|HD s500 t100|HD t200|"},
		{"set a 0 0 0||mg a s|", noMemory + "EN|"},
	}},
	{name: "-M: an append needs room for its value and for the result", args: full, turns: []turn{
		fillSmallest(1),
		{"append n 0 0 1|0|prepend n 0 0 0||ms n 0 MA||", "NOT_STORED|NOT_STORED|NS|"},
		{"append a 0 0 1|0|mg a s|mg n v|", "STORED|HD s501|VA 1|9|"},
	}},
	{name: "-M: a counter needs room only to grow", args: full, turns: []turn{
		fillSmallest(0),
		{"ma n|incr n 1|", strings.Repeat("SERVER_ERROR out of memory|", 2)},
		{"ma n MD v|", "VA 1|8|"},
	}},
	{name: "-M: nothing can be created", args: full, turns: []turn{
		fillSmallest(0),
		{"mg z N100 v|mg a N100 s|", "EN|HD s500|"},
		{"ma z N100 J5|", "SERVER_ERROR Out of memory allocating new item|"},
	}},
	{name: "-M: a flush makes room", args: full, turns: []turn{
		fillSmallest(0),
		{"flush_all|ms z 1|x|", "OK|HD|"},
	}},
	{name: "-M: a large item that fails midway keeps the old value", args: full, turns: []turn{
		{big("ms a %d", 600_000) + big("ms b %d", 600_000), "HD|HD|"},
		{big("ms a %d", 700_000) + "mg a s|", "SERVER_ERROR Out of memory during read|HD s600000|"},
	}},
}

var memoryQuirks = []script{
	{name: "-M: an ms drops the old value in every mode", args: full, turns: []turn{
		{big("ms b %d", 500) + big("ms c %d", 500) + big("ms d %d", 500), "HD|HD|HD|"},
		fillSmallest(0),
		{"ms a 0 MA||ms b 0 ME||ms c 0 C999||ms d 0 MR||", strings.Repeat(noMemory, 4)},
		{"mg a s|mg b s|mg c s|mg d s|", "EN|EN|EN|EN|"},
	}},
	{name: "-M: q hides that a large item failed midway", args: full, turns: []turn{
		{big("ms a %d", 600_000) + big("ms b %d", 600_000) + big("ms c %d q", 600_000) + "mg c|", "HD|HD|EN|"},
	}},
}

// statsLike returns the statistics whose names match pattern.
func statsLike(t *testing.T, target rawcmd.Target, command, pattern string) map[string]string {
	stats, err := target.Stats(command)
	require.NoError(t, err)
	names := regexp.MustCompile(pattern)
	maps.DeleteFunc(stats, func(name, _ string) bool { return !names.MatchString(name) })
	require.NotEmpty(t, stats)
	return stats
}

func slabs(t *testing.T, target rawcmd.Target) map[string]string {
	return statsLike(t, target, "stats slabs", `chunk_size|_page|_chunks$|active_slabs|total_malloced`)
}

func TestSlabClassesAreMemcacheds(t *testing.T) {
	var fill strings.Builder
	for size := 1; size < largest; size += size/10 + 1 {
		fill.WriteString(big("ms k"+strconv.Itoa(size)+" %d q", size))
	}
	for _, args := range [][]string{nil, {"-f", "2"}, {"-f", "1.07", "-n", "21"}, {"-C"}} {
		t.Run(strings.Join(args, " "), func(t *testing.T) {
			args := append([]string{"-m", "128"}, args...)
			memcached, fake := startReal(t, args...), startFake(t, args...)
			require.Empty(t, send(t, memcached, fill.String())+send(t, fake, fill.String()))
			assert.Equal(t, slabs(t, memcached), slabs(t, fake))
			for command, pattern := range map[string]string{
				"stats items":    `:(number|mem_requested|evicted|outofmemory)$`,
				"stats settings": `^(growth_factor|chunk_size|slab_chunk_max|evictions|memory_file)$`,
			} {
				assert.Equal(t, statsLike(t, memcached, command, pattern), statsLike(t, fake, command, pattern))
			}
		})
	}
}

func TestAFullClassEvictsWhatIsNotRead(t *testing.T) {
	const perPage = 885 // for values of 1000 bytes
	value := strings.Repeat("x", 1000)
	onBoth(t, func(t *testing.T, start backend) {
		target := start(t, "-m", "2")
		send(t, target, "ms small 1|x|ms unread 1000|"+value+"|ms once 1000|"+value+"|ms often 1000|"+value+"|mg once s|mg often s|")
		for round := range 10 {
			require.Equal(t, "HD s1000|", send(t, target, "mg often s|"))
			// memcached's LRU thread rewards the read, in its own time.
			require.Eventually(t, func() bool {
				return statsLike(t, target, "stats items", "12:number_warm")["items:12:number_warm"] == "1"
			}, 10*time.Second, time.Millisecond)
			require.Empty(t, send(t, target, repeat("ms "+strconv.Itoa(round)+"-%d 1000 q|"+value+"|", perPage/5)))
		}
		assert.Equal(t, "HD s1|EN|EN|HD s1000|EN|HD s1000|", send(t, target, "mg small s|mg unread s|mg once s|mg often s|mg 0-0 s|mg 9-0 s|"))
		assert.Subset(t, slabs(t, target), map[string]string{"12:total_pages": "1", "12:chunks_per_page": strconv.Itoa(perPage)})
		assert.NotEqual(t, "0", statsLike(t, target, "stats", "^evictions$")["evictions"])
	})
}

func TestARefusedWriteStillEvicts(t *testing.T) {
	onBoth(t, func(t *testing.T, start backend) {
		target := start(t, "-m", "2")
		script{turns: []turn{fillSmallest(0), {"add a 0 0 0||", "NOT_STORED|"}}}.play(t, target)
		assert.Equal(t, map[string]string{"evictions": "1"}, statsLike(t, target, "stats", "^evictions$"))
	})
}

// A conversation is one connection that waits for each reply.
type conversation struct {
	t       *testing.T
	conn    net.Conn
	replies *bufio.Reader
}

func converse(t *testing.T, target rawcmd.Target) conversation {
	conn, err := net.Dial("tcp", target.Addr)
	require.NoError(t, err)
	t.Cleanup(func() { conn.Close() })
	require.NoError(t, conn.SetDeadline(time.Now().Add(time.Minute)))
	return conversation{t, conn, bufio.NewReader(conn)}
}

func (c conversation) write(text string) {
	_, err := io.WriteString(c.conn, strings.ReplaceAll(text, "|", "\r\n"))
	require.NoError(c.t, err)
}

func (c conversation) readUpTo(last string) string {
	var reply strings.Builder
	for {
		line, err := c.replies.ReadString('\n')
		require.NoError(c.t, err)
		if line == last+"\r\n" {
			return reply.String()
		}
		reply.WriteString(line)
	}
}

// With -M and no background threads, memcached is deterministic too.
func TestRandomCommandsUnderMemoryPressureGetMemcachedsReplies(t *testing.T) {
	memcached := startReal(t, append([]string{"-o", "no_lru_maintainer,no_lru_crawler,slab_automove=0"}, full...)...)
	needCopiedRelease(t, memcached)
	fake := startFake(t, full...)
	for _, target := range []rawcmd.Target{memcached, fake} {
		script{turns: []turn{fillSmallest(6)}}.play(t, target)
	}
	want, got := converse(t, memcached), converse(t, fake)

	random := rand.New(rand.NewPCG(1, 2))
	sizes := []int{0, 0, 0, 1, 1, 1, 2, 30, 30, 500, 500, 200_000, 400_000, 530_000}
	commands := []string{
		"ms K %d c", "ms K %d ME c", "ms K %d MA c", "ms K %d MP q", "ms K %d MR F7", "ms K %d C$",
		"set K 0 0 %d", "add K 1 0 %d", "append K 0 0 %d", "prepend K 0 0 %d", "cas K 0 0 %d $",
		"mg K c s f h", "mg K N0 c s h", "mg K T0 c", "touch K 0", "md K", "md K C$", "delete K",
		"ma K c v", "ma K N0 J8 D95 c v", "ma K MD D50 v", "incr K 7",
	}
	lastCAS, casField := map[string]string{}, regexp.MustCompile(` c(\d+)`)
	seen := map[string]bool{}
	for i := range 3000 {
		key := "r" + strconv.Itoa(random.IntN(16))
		text := strings.NewReplacer("K", key, "$", "0"+lastCAS[key]).Replace(commands[random.IntN(len(commands))])
		if strings.Contains(text, "%d") {
			text = strings.ReplaceAll(big(text, sizes[random.IntN(len(sizes))]), "|x", "|1")
		} else {
			text += "|"
		}
		want.write(text + "mn|")
		got.write(text + "mn|")
		reply := want.readUpTo("MN")
		require.Equal(t, reply, got.readUpTo("MN"), "command %d: %.60q", i, text)
		if cas := casField.FindStringSubmatch(reply); cas != nil {
			lastCAS[key] = cas[1]
		}
		seen[strings.TrimSpace(reply)] = true
	}
	assert.Equal(t, slabs(t, memcached), slabs(t, fake))
	const counts = `^(cmd_[gs]et|cmd_touch|(get|delete|incr|decr)_hits|delete_misses|bytes|curr_items|total_items|store_no_memory|store_too_large)$`
	assert.Equal(t, statsLike(t, memcached, "stats", counts), statsLike(t, fake, "stats", counts))
	for _, reply := range []string{"storing object", "during read", "allocating new item"} {
		assert.Contains(t, strings.ToLower(fmt.Sprint(seen)), "out of memory "+reply, "the commands never met this refusal")
	}
}
