package cluster_test

import (
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"math/rand/v2"
	"slices"
	"strconv"
	"testing"

	"github.com/cespare/xxhash/v2"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/highread-go/memcache/cluster"
)

const (
	equalServers    = "10.0.0.1,10.0.0.2,10.0.0.3,10.0.0.4,10.0.0.5"
	weightedServers = "a=h1:1:1,b=h2:1:2,c=h3:1:2,d=h4:1:5,e=h5:1:10"
	sampleSize      = 10_000
)

func sampleHash(i int) uint64 { return xxhash.Sum64String("key" + strconv.Itoa(i)) }

// placeSample returns the names of the two servers of each key in the sample.
func placeSample(servers []cluster.Server) [][2]string {
	p := cluster.NewPlacement(servers)
	placed := make([][2]string, sampleSize)
	for i := range placed {
		first, second := p.Place(sampleHash(i))
		placed[i] = [2]string{servers[first].Name, servers[second].Name}
	}
	return placed
}

// A failure here means that an upgrade would move keys. See docs/contributing/formats.md.
func TestGoldenPlacement(t *testing.T) {
	for _, golden := range []struct {
		list   string
		keys   map[string][2]int
		sample string // the SHA-256 of the sample's indexes, a byte each
	}{
		{
			equalServers,
			map[string][2]int{"a": {4, 0}, "user:1": {1, 2}, "user:2": {4, 3}, "session/9f": {2, 1}, "café": {3, 2}, "0": {1, 4}},
			"db46bb094b201566d5eaf3508bb32fd5eefd272f3e44009d5c1ca11730bd3fcd",
		},
		{
			weightedServers,
			map[string][2]int{"a": {4, 1}, "user:1": {4, 1}, "user:2": {3, 1}, "product:42": {4, 2}, "café": {1, 4}, "0": {2, 3}},
			"04786ed95f1f53f26271c978efa743323c85727e90bfa0d70a9ff2a3e2b2fda6",
		},
	} {
		p := cluster.NewPlacement(parse(t, golden.list))
		for key, want := range golden.keys {
			first, second := p.Place(xxhash.Sum64String(key))
			assert.Equal(t, want, [2]int{first, second}, "%s on %s", key, golden.list)
		}
		sum := sha256.New()
		for i := range sampleSize {
			first, second := p.Place(sampleHash(i))
			sum.Write([]byte{byte(first), byte(second)})
		}
		assert.Equal(t, golden.sample, hex.EncodeToString(sum.Sum(nil)), golden.list)
	}
}

func TestAKeyThatIsAServersNameHasTwoOtherServers(t *testing.T) {
	servers := parse(t, equalServers)
	for named, s := range servers { // its draw is zero
		first, second := cluster.NewPlacement(servers).Place(xxhash.Sum64String(s.Name))
		assert.NotEqual(t, first, second)
		assert.NotContains(t, []int{first, second}, named)
	}
	for named := range 2 {
		first, second := cluster.NewPlacement(servers[:2]).Place(xxhash.Sum64String(servers[named].Name))
		assert.Equal(t, [2]int{1 - named, named}, [2]int{first, second})
	}
}

func TestOfServersWithOneNameTheFirstTwoHoldAKey(t *testing.T) {
	first, second := cluster.NewPlacement([]cluster.Server{{Name: "same"}, {Name: "same"}, {Name: "same"}}).Place(1)
	assert.Equal(t, [2]int{0, 1}, [2]int{first, second})
}

func TestPlacementIgnoresOrder(t *testing.T) {
	for _, list := range []string{equalServers, weightedServers} {
		servers := parse(t, list)
		want := placeSample(servers)
		for range 5 {
			rand.Shuffle(len(servers), func(i, j int) { servers[i], servers[j] = servers[j], servers[i] })
			require.True(t, slices.Equal(want, placeSample(servers)), "%v", servers)
		}
	}
}

func TestPlacementDependsOnlyOnNamesAndRelativeWeights(t *testing.T) {
	for list, same := range map[string]string{
		"a:11211,b:11211,c:11211":  " C, a ,B:11211:1,",
		"x=a,y=b,z=c":              "x=d:1,y=[::1]:2,z=/socket",
		"a:1,b:1,c:1":              "a:1:7,b:1:7,c:1:7",
		"a:1:1,b:1:2,c:1:4,d:1:10": "a:1:100000,b:1:200000,c:1:400000,d:1:1000000",
	} {
		assert.True(t, slices.Equal(placeSample(parse(t, list)), placeSample(parse(t, same))), list)
	}
}

func TestServersComeFirstInProportionToWeight(t *testing.T) {
	for _, list := range []string{equalServers, weightedServers} {
		const keys = 200_000
		servers, firsts, total := parse(t, list), map[string]int{}, 0
		p := cluster.NewPlacement(servers)
		for i := range keys {
			if first, second := p.Place(sampleHash(i)); first != second {
				firsts[servers[first].Name]++
			}
		}
		for _, s := range servers {
			total += s.Weight
		}
		for _, s := range servers {
			assert.InEpsilon(t, keys*s.Weight/total, firsts[s.Name], 0.03, s.Name)
		}
	}
}

func TestAChangeMovesOnlyCopiesToOrFromThatServer(t *testing.T) {
	for _, change := range [][2]string{
		{equalServers, equalServers + ",new=h"},
		{equalServers, equalServers + ",new=h:1:3"},
		{weightedServers, weightedServers + ",new=h:1:2"},
		{weightedServers + ",new=h:1:2", weightedServers + ",new=h:1:7"},
	} {
		before, after := placeSample(parse(t, change[0])), placeSample(parse(t, change[1]))
		assert.False(t, slices.Equal(before, after))
		for i := range before {
			isNew := func(name string) bool { return name == "new" }
			was, is := slices.DeleteFunc(before[i][:], isNew), slices.DeleteFunc(after[i][:], isNew)
			require.True(t, len(is) <= len(was) && slices.Equal(is, was[:len(is)]), "%v became %v", was, is)
		}
	}
}

func TestSmallClustersHoldFewerCopies(t *testing.T) {
	for list, want := range map[string][2]int{"": {-1, -1}, "a": {0, -1}, "a:1:9": {0, -1}} {
		first, second := cluster.NewPlacement(parse(t, list)).Place(42)
		assert.Equal(t, want, [2]int{first, second}, list)
	}
}

func TestAServerThatDrawsZeroStillComesSecond(t *testing.T) {
	for _, list := range []string{"a=h1,b=h2", "a=h1:1:2,b=h2"} {
		for name, want := range map[string][2]int{"a": {1, 0}, "b": {0, 1}} {
			first, second := cluster.NewPlacement(parse(t, list)).Place(xxhash.Sum64String(name))
			assert.Equal(t, want, [2]int{first, second}, "%s in %s", name, list)
		}
	}
}

func BenchmarkPlace(b *testing.B) {
	for _, size := range []int{4, 40, 500} {
		for _, weights := range []int{1, 4} {
			b.Run(fmt.Sprintf("servers=%d/weights=%d", size, weights), func(b *testing.B) {
				servers := make([]cluster.Server, size)
				for i := range servers {
					servers[i] = cluster.Server{Name: "cache" + strconv.Itoa(i), Weight: 1 + i%weights}
				}
				p := cluster.NewPlacement(servers)
				b.ReportAllocs()
				for hash := uint64(0); b.Loop(); hash += 0x9e3779b97f4a7c15 {
					p.Place(hash)
				}
			})
		}
	}
}
