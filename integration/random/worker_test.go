package random_test

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"strings"
	"time"

	"github.com/highread-go/memcache/highread"
)

// initial is what the kept keys hold before the workers start.
const initial = "initial"

// An access is one read or unconditional write of one key.
type access struct {
	key        string
	value      string // each Set has its own; empty for a miss or a Delete
	client     int
	write      bool
	failed     bool
	start, end time.Duration
}

func (a access) String() string {
	verb := "read"
	if a.write {
		verb = "wrote"
	}
	return fmt.Sprintf("client %d %s %q from %v to %v (failed: %t)", a.client, verb, a.value, a.start, a.end, a.failed)
}

type worker struct {
	totals
	id, clientID int
	client       *highread.Client
	epoch        *epoch
	random       *rand.Rand

	accesses []access
}

func (w *worker) step() {
	switch n := w.random.IntN(100); {
	case n < 76:
		w.get(w.key())
	case n < 80:
		w.getMulti()
	case n < 99:
		w.write(w.key())
	default:
		w.count(ignoring(highread.ErrMiss, w.client.Touch(ctx, w.key(), time.Hour)))
	}
}

// key picks a key. Kept keys are never deleted.
func (w *worker) key() string {
	switch w.random.IntN(4) {
	case 0:
		return w.epoch.key("hot", w.random.IntN(hotKeys))
	case 1:
		return w.epoch.key("cold", w.random.IntN(coldKeys))
	}
	return w.epoch.key("kept", w.random.IntN(coldKeys))
}

func isKept(key string) bool { return strings.Contains(key, ":kept") }

func ignoring(expected, err error) error {
	if errors.Is(err, expected) {
		return nil
	}
	return err
}

func (w *worker) count(err error) {
	w.operations++
	if err != nil {
		w.errors++
	}
}

func (w *worker) get(key string) {
	start := w.epoch.now()
	value, err := w.client.Get(ctx, key)
	err = ignoring(highread.ErrMiss, err)
	if w.count(err); err == nil {
		w.saw(key, value, start)
	}
}

func (w *worker) getMulti() {
	keys := make([]string, 8)
	for i := range keys {
		keys[i] = w.key()
	}
	start := w.epoch.now()
	values, err := w.client.GetMulti(ctx, keys)
	w.count(err)
	for _, key := range keys {
		w.saw(key, values[key], start)
	}
}

func (w *worker) saw(key string, value []byte, start time.Duration) {
	if isKept(key) {
		w.reads++
		w.hits += min(len(value), 1)
	}
	if value != nil {
		w.accesses = append(w.accesses, access{key: key, value: string(value), client: w.clientID, start: start, end: w.epoch.now()})
	}
}

func (w *worker) write(key string) {
	ctx := ctx
	if w.random.IntN(20) == 0 { // some callers give up halfway
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, time.Duration(w.random.IntN(2000))*time.Microsecond)
		defer cancel()
	}
	a := access{key: key, client: w.clientID, write: true, start: w.epoch.now()}
	var err error
	if !isKept(key) && w.random.IntN(3) == 0 {
		_, err = w.client.Delete(ctx, key)
	} else {
		a.value = fmt.Sprint(w.id, ".", w.operations)
		err = w.client.Set(ctx, key, []byte(a.value), 0)
	}
	a.end, a.failed = w.epoch.now(), err != nil
	w.count(ignoring(context.DeadlineExceeded, err))
	w.accesses = append(w.accesses, a)
}
