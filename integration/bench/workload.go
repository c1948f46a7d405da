package main

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"time"
)

// A workload is a mix of operations, and the conditions that it runs under.
type workload struct {
	name       string
	goroutines int
	// target is the ratio to gomemcache that we aim for. Workloads without one are the unflattering cases.
	target float64
	// rival is the ratio to go-memcache that we aim for, if any.
	rival float64
	// traffic replaces the mix below. Only gomemcache, keeping one copy, and highread run it.
	traffic *traffic

	keys      int // 10,000 if zero
	valueSize int // 100 if zero
	batch     int // keys per read, if it is a GetMulti
	sets      float64
	misses    float64
	zipf      bool
	large     float64 // the part of the keys that hold 500 KiB; the p99 is then of the others

	timeouts bool          // a new context.WithTimeout for each call
	work     time.Duration // of the application, between one caller's calls
	spinning bool          // every core also runs a goroutine that never blocks
	delay    time.Duration // of the links
	tls      bool          // for every contestant
}

var workloads = slices.Concat(production, oneCopy, plain)

var plain = []workload{
	{name: "Get", goroutines: 1, target: 0.95},
	{name: "Get", goroutines: 16, target: 1.7},
	{name: "Get", goroutines: 64, target: 3.3},
	{name: "Get", goroutines: 256, target: 8},
	{name: "GetMulti of 100", goroutines: 1, target: 1.3, batch: 100},
	{name: "GetMulti of 100", goroutines: 16, target: 3.3, batch: 100},
	{name: "Set to four copies", goroutines: 64, target: 3.3, rival: 1, sets: 1},
	{name: "Get of 32 KiB", goroutines: 16, target: 1.3, valueSize: 32 << 10, keys: 1000},
	{name: "Mixed", goroutines: 64, target: 2.5, sets: 0.05, misses: 0.1, zipf: true},
	{name: "Get over TLS", goroutines: 64, target: 2, tls: true},
	{name: "Get with a timeout context", goroutines: 1, target: 1, timeouts: true},
	{name: "Get beside spinning cores", goroutines: 64, target: 0.8, spinning: true},

	{name: "Set to four copies", goroutines: 1, sets: 1},
	{name: "Set over TLS", goroutines: 64, sets: 1, tls: true},
	{name: "All misses", goroutines: 1, misses: 1},
	{name: "All misses", goroutines: 64, misses: 1},
	{name: "Get with a timeout context", goroutines: 64, timeouts: true},
	{name: "Set with a timeout context", goroutines: 64, timeouts: true, sets: 1},
	{name: "Get between 50 µs of work", goroutines: 64, work: 50 * time.Microsecond},
	{name: "Get with 1% at 500 KiB", goroutines: 64, large: 0.01, keys: 2000},
	{name: "Get over 1 ms links", goroutines: 1, delay: time.Millisecond},
	{name: "Get over 1 ms links", goroutines: 64, delay: time.Millisecond},
	{name: "Set over 1 ms links", goroutines: 1, delay: time.Millisecond, sets: 1},
}

func (w *workload) String() string { return fmt.Sprintf("%s, %d", w.name, w.goroutines) }

const scriptLength = 1 << 15

// An operation is one step of a script. Its keys are indexes into a data set.
type operation struct {
	first, count int16
	set, miss    bool
}

// script returns the operations that the goroutines repeat, each from another
// point. They are drawn beforehand, so that drawing them is not measured.
func (w *workload) script(keys int) []operation {
	random := rand.New(rand.NewPCG(1, 1))
	zipf := rand.NewZipf(random, 1.1, 1, uint64(keys-1))
	script := make([]operation, scriptLength)
	for i := range script {
		count := max(w.batch, 1)
		op := operation{first: int16(random.IntN(keys - count + 1)), count: int16(count), set: random.Float64() < w.sets}
		if w.zipf {
			op.first = int16(zipf.Uint64())
		}
		op.miss = !op.set && random.Float64() < w.misses
		script[i] = op
	}
	return script
}

// data is the keys and values of one client in one workload.
type data struct {
	present, absent []string
	values          [][]byte
}

func (w *workload) data(prefix string) *data {
	keys, size := w.keys, w.valueSize
	if keys == 0 {
		keys = 10_000
	}
	if size == 0 {
		size = 100
	}
	small, large := make([]byte, size), make([]byte, 500<<10)
	d := new(data)
	for i := range keys {
		d.present = append(d.present, fmt.Sprintf("%s:key:%05d", prefix, i))
		d.absent = append(d.absent, fmt.Sprintf("%s:nil:%05d", prefix, i))
		if float64(i) < w.large*float64(keys) {
			d.values = append(d.values, large)
		} else {
			d.values = append(d.values, small)
		}
	}
	return d
}

func (d *data) keys(op operation) []string {
	if op.miss {
		return d.absent[op.first : op.first+op.count]
	}
	return d.present[op.first : op.first+op.count]
}
