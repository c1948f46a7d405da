package main

import (
	"bytes"
	"context"
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"strconv"
	"strings"
	"time"
)

// production is rows of the cache statistics that Twitter published with "A large
// scale analysis of hundreds of in-memory cache clusters at Twitter" (Juncheng Yang,
// Yao Yue and K. V. Rashmi, OSDI 2020; github.com/twitter/cache-trace, CC-BY).
// The traffic is synthetic: it is made to match each row, and is not their trace.
var production = []workload{
	profileOf(24, 3.5, traffic{key: 32, value: 699, misses: 0.009, zipf: 1.37, mix: mix{set: 0.01}}),
	profileOf(52, 2.8, traffic{key: 20, value: 273, misses: 0.019, zipf: 1.21, mix: mix{add: 0.04, readAndSwap: 0.02}}),
	profileOf(29, 2, traffic{key: 36, value: 799, misses: 0.22, zipf: 1.23, mix: mix{set: 0.13}}),
	profileOf(4, 2, traffic{key: 67, value: 2439, misses: 0.39, zipf: 1.10, mix: mix{set: 0.07}}),
	profileOf(14, 1, traffic{key: 96, value: 414, misses: 0.12, zipf: 1.30, mix: mix{set: 0.13, remove: 0.22}}),
	profileOf(22, 0, traffic{key: 54, value: 4, misses: 0.875, zipf: 0.76, mix: mix{set: 0.10, increment: 0.18}}),
	profileOf(23, 1.1, traffic{key: 35, value: 224, misses: 0.026, zipf: 0.27, mix: mix{set: 0.31, increment: 0.30, remove: 0.02}}),
}

func profileOf(cluster int, target float64, t traffic) workload {
	return workload{name: fmt.Sprint("Twitter cluster ", cluster), goroutines: 64, target: target, keys: 2000, traffic: &t}
}

// oneCopy is the other workloads in which gomemcache keeps one copy.
var oneCopy = []workload{
	{name: "Fetch that misses", goroutines: 1, keys: 1, traffic: only(fetchNew)},
	{name: "Fetch that misses", goroutines: 64, target: 0.8, keys: 1, traffic: only(fetchNew)},
	{name: "FetchMulti of 100 that miss", goroutines: 1, keys: 1, traffic: only(fetchManyNew)},
	{name: "Read and swap", goroutines: 1, keys: 2000, traffic: only(readAndSwap)},
	{name: "Hot Increment over 2 ms", goroutines: 64, target: 0.15, keys: 1, delay: 2 * time.Millisecond, traffic: hot(increment)},
	{name: "Hot Delete over 2 ms", goroutines: 64, target: 0.15, keys: 1, delay: 2 * time.Millisecond, traffic: hot(remove)},
	{name: "Hot Add over 2 ms", goroutines: 64, keys: 1, delay: 2 * time.Millisecond, traffic: hot(add)},
}

func only(v verb) *traffic {
	t := &traffic{key: 20, value: 100}
	t.mix[v] = 1
	return t
}

func hot(v verb) *traffic {
	t := only(v)
	t.hot = true
	return t
}

// A verb is a kind of call.
type verb uint8

const (
	get verb = iota
	getAbsent
	set
	replace
	readAndSwap
	add
	remove
	increment
	fetchNew     // of a key that has never been used
	fetchManyNew // of a hundred
	verbs
)

// A mix is each verb's part of the calls. The rest are gets.
type mix [verbs]float64

// traffic is the calls of a service, for which gomemcache keeps one copy of each key.
type traffic struct {
	key, value int     // bytes
	misses     float64 // the part of the gets that miss
	zipf       float64 // the skew of the keys' popularity; zero is even
	mix        mix
	hot        bool // all callers write one key
}

// A step is a verb, and its key's rank by popularity.
type step struct {
	verb verb
	rank int
}

func (t *traffic) script(keys int) []step {
	random := rand.New(rand.NewPCG(1, 1))
	script := make([]step, scriptLength)
	for i, rank := range zipfRanks(keys, t.zipf, scriptLength) {
		script[i] = step{t.draw(random), int(rank)}
	}
	return script
}

// zipfRanks draws n keys' ranks by popularity. rand.Zipf takes no skew of 1 or less.
func zipfRanks(keys int, skew float64, n int) []int32 {
	upTo, total := make([]float64, keys), 0.0
	for rank := range upTo {
		total += math.Pow(float64(rank+1), -skew)
		upTo[rank] = total
	}
	random, ranks := rand.New(rand.NewPCG(2, 2)), make([]int32, n)
	for i := range ranks {
		rank, _ := slices.BinarySearch(upTo, random.Float64()*total)
		ranks[i] = int32(rank)
	}
	return ranks
}

func (t *traffic) draw(random *rand.Rand) verb {
	left := random.Float64()
	for v, part := range t.mix {
		if left -= part; left < 0 {
			return verb(v)
		}
	}
	if random.Float64() < t.misses {
		return getAbsent
	}
	return get
}

// names returns each verb's keys, by rank. Misses, adds, deletes and counters have
// their own, so that the miss ratio holds.
func (t *traffic) names(prefix string, keys int) (names [verbs][]string) {
	for v := range verbs {
		for rank := range keys {
			name := fmt.Sprintf("%s%d:%d", prefix, v, rank)
			names[v] = append(names[v], name+strings.Repeat("_", max(t.key-len(name), 0)))
		}
	}
	names[set], names[replace], names[readAndSwap] = names[get], names[get], names[get]
	return names
}

// callers stores the keys that are to be present, and returns the workload's callers.
func (t *traffic) callers(w *workload, c commands, prefix string) ([]caller, error) {
	names, script, value := t.names(prefix, w.keys), t.script(w.keys), bytes.Repeat([]byte("v"), t.value)
	d := &data{
		present: slices.Concat(names[get], names[increment]),
		values:  slices.Concat(slices.Repeat([][]byte{value}, w.keys), slices.Repeat([][]byte{[]byte("0")}, w.keys)),
	}
	err := cache{set: func(_ context.Context, key string, value []byte) error { return c[set](key, value) }}.fill(d)
	callers := make([]caller, w.goroutines)
	for n := range callers {
		a := actor{traffic: t, at: n * scriptLength / len(callers), name: fmt.Sprintf("%snew:%d:", prefix, n)}
		callers[n] = caller{weight: 1, call: func(int) (bool, error) {
			a.at++ // it goes on from turn to turn, so that new keys stay new
			s := script[a.at%scriptLength]
			return false, c[s.verb](a.key(s.verb, names[s.verb][s.rank]), value)
		}}
	}
	return callers, err
}

// An actor is one goroutine of some traffic. It has keys of its own, so that its
// adds succeed, and its deletes find their key as far as there are sets to precede them.
type actor struct {
	*traffic
	name      string
	at        int
	deletable []string
}

func (a *actor) newKey() string {
	name := strconv.AppendInt(append(make([]byte, 0, 128), a.name...), int64(a.at), 10)
	for len(name) < a.traffic.key {
		name = append(name, '_')
	}
	return string(name)
}

// key returns the key for a step, which is the shared one unless the step needs its own.
func (a *actor) key(v verb, shared string) string {
	const reserve = 8
	switch last := len(a.deletable) - 1; {
	case a.hot:
	case v == fetchNew || v == fetchManyNew || v == add:
		return a.newKey()
	case v == set && a.mix[remove] > 0 && len(a.deletable) < reserve:
		a.deletable = append(a.deletable, a.newKey())
		return a.deletable[last+1]
	case v == remove && last >= 0:
		shared, a.deletable = a.deletable[last], a.deletable[:last]
	}
	return shared
}
