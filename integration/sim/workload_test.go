package sim_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/highread-go/memcache/highread"
	"github.com/highread-go/memcache/internal/errs"
)

const (
	briefSet, hurriedSet = "Set for 2s", "Set in a hurry"
	touchTTL             = time.Hour
)

// A command is an entry in the workload's menu.
type command struct {
	weight int
	do     func(*turn)
}

// A turn is one client's use of one command. Everything about it is drawn
// before it starts, so what it meets cannot change a later turn.
type turn struct {
	*run
	client *client
	key    *key
	others []*key // for commands on several keys
	number int    // no other turn has it
	chance time.Duration
}

var (
	readCommands = []command{
		{20, (*turn).get},
		{2, func(t *turn) {
			t.read("GetInto", 0, func() ([]byte, error) { return t.client.GetInto(ctx, t.key.name, nil) })
		}},
		{2, func(t *turn) {
			t.read("GetItem", 0, func() ([]byte, error) {
				item, err := t.client.GetItem(ctx, t.key.name)
				return item.Value, err
			})
		}},
		{2, (*turn).getMulti},
	}
	plainCommands = []command{
		{30, func(t *turn) { t.set("Set", 0) }},
		{1, func(t *turn) { t.set(briefSet, 2*second) }},
		{2, (*turn).setAndGiveUp},
		{2, (*turn).setAsync},
		{2, (*turn).setMulti},
		{14, (*turn).delete},
		{1, (*turn).deleteMulti},
		{2, func(t *turn) {
			t.call("Invalidate", removes|onLeader, func(*call) error { return t.client.Invalidate(ctx, t.key.name) })
		}},
		{2, func(t *turn) {
			t.call("Touch", reads, func(*call) error { return t.client.Touch(ctx, t.key.name, touchTTL) })
		}},
		{2, func(t *turn) {
			t.read("GetAndTouch", 0, func() ([]byte, error) { return t.client.GetAndTouch(ctx, t.key.name, touchTTL) })
		}},
		{6, (*turn).fetch}, {1, (*turn).fetchMulti},
		{3, (*turn).add}, {2, (*turn).replace}, {2, (*turn).update}, {1, (*turn).extend}, {3, (*turn).compareAndWrite},
	}
	atomicCommands = []command{
		{2, (*turn).add}, {1, (*turn).replace}, {2, (*turn).update}, {1, (*turn).extend}, {3, (*turn).compareAndWrite},
		{5, (*turn).count},
	}
)

// begin starts the record of a call.
func (t *turn) begin(k *key, op string, e effect) *call {
	c := &call{span: span{t.now(), forever}, since: t.now(), client: t.client, key: k, copies: t.copiesOf(t.client, k), op: op, effect: e}
	if c.is(stores | extends) {
		c.value = strconv.Itoa(t.number)
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	if k.calls = append(k.calls, c); k == t.key && op != "load" {
		t.operations++
		t.client.calledAt = append(t.client.calledAt, c.from)
	}
	if c.is(writes) {
		k.writes = append(k.writes, c)
	} else if strings.HasSuffix(op, "Touch") {
		k.touches = append(k.touches, c)
	}
	return c
}

// finish ends the record.
func (t *turn) finish(c *call, err error) {
	if errors.Is(err, highread.ErrUnavailable) || c.is(writes) {
		c.lastCopies = t.copiesOf(t.client, c.key)
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	if c.to, c.err = t.now(), err; c.succeeded() {
		o := t.rolloutOf(t.client, c.from)
		o.written = min(o.written, c.to)
	}
}

func (t *turn) call(op string, e effect, do func(*call) error) *call {
	c := t.begin(t.key, op, e)
	t.finish(c, do(c))
	return c
}

// bytes returns the value that a call stores.
func (c *call) bytes() []byte { return []byte(c.value + strings.Repeat(".", c.key.padding)) }

// unpad undoes bytes, and the spaces that memcached leaves after a number.
func unpad(value []byte) string {
	value = bytes.TrimRight(value, " ")
	if first := bytes.IndexByte(value, '.'); first >= 0 {
		return string(value[:first]) + string(value[bytes.LastIndexByte(value, '.')+1:])
	}
	return string(value)
}

func (t *turn) read(op string, e effect, get func() ([]byte, error)) *call {
	return t.call(op, reads|e, func(c *call) error {
		value, err := get()
		c.saw = unpad(value)
		return err
	})
}

func (t *turn) get() {
	t.read("Get", 0, func() ([]byte, error) { return t.client.Get(ctx, t.key.name) })
}

// multi records a command on the turn's keys.
func (t *turn) multi(op string, e effect, do func(names []string, calls []*call) error) {
	var names []string
	var calls []*call
	for _, k := range append([]*key{t.key}, t.others...) {
		if !slices.Contains(names, k.name) {
			names, calls = append(names, k.name), append(calls, t.begin(k, op, e))
		}
	}
	err := do(names, calls)
	byKey, partial := errs.As[highread.KeyErrors](err)
	for _, c := range calls {
		if partial {
			err = byKey[c.key.name]
		}
		t.finish(c, err)
	}
}

func (t *turn) getMulti() {
	t.multi("GetMulti", reads, func(names []string, calls []*call) error {
		values, err := t.client.GetMulti(ctx, names)
		for _, c := range calls {
			c.saw = unpad(values[c.key.name])
		}
		return err
	})
}

func (t *turn) set(op string, ttl time.Duration, options ...highread.Option) {
	t.call(op, stores, func(c *call) error { return t.client.Set(ctx, t.key.name, c.bytes(), ttl, options...) })
}

func (t *turn) setAndGiveUp() {
	t.call(hurriedSet, stores, func(c *call) error {
		hurried, cancel := context.WithTimeout(ctx, t.chance%(2*ms))
		defer cancel()
		err := t.client.Set(hurried, t.key.name, c.bytes(), 0)
		if err != nil {
			_ = t.awaitWrites() // it has failed either way
		}
		return err
	})
}

func (t *turn) setAsync() {
	t.call("Set Async", stores, func(c *call) error {
		if err := errors.Join(t.client.Set(ctx, t.key.name, c.bytes(), 0, highread.Async()), t.awaitWrites()); err != nil {
			return err
		}
		t.mu.Lock()
		defer t.mu.Unlock()
		return c.err // from noteHidden
	})
}

// awaitWrites returns once the client's writes to the key are over. A read of
// the leader takes its turn after them.
func (t *turn) awaitWrites() error {
	if _, err := t.client.GetItem(ctx, t.key.name, highread.WithToken()); !errors.Is(err, highread.ErrMiss) {
		return err
	}
	return nil
}

func (t *turn) setMulti() {
	t.multi("SetMulti", stores, func(_ []string, calls []*call) error {
		values := map[string][]byte{}
		for _, c := range calls {
			values[c.key.name] = c.bytes()
		}
		return t.client.SetMulti(ctx, values, 0)
	})
}

func (t *turn) delete() {
	t.call("Delete", removes, func(c *call) (err error) {
		c.found, err = t.client.Delete(ctx, t.key.name)
		return err
	})
}

func (t *turn) deleteMulti() {
	t.multi("DeleteMulti", removes, func(names []string, _ []*call) error { return t.client.DeleteMulti(ctx, names) })
}

// flush removes every key, by listing or with flush_all.
func (t *turn) flush() {
	var options []highread.Option
	op := "Flush"
	if t.chance%2 == 0 {
		op, options = "Flush whole servers", []highread.Option{highread.WholeServers()}
	}
	t.others = t.keys
	t.multi(op, removes, func([]string, []*call) error { return t.client.Flush(ctx, options...) })
}

func (t *turn) fetch() {
	t.others = nil
	t.fetchWith("Fetch", func(_ []string, load func([]string) map[string][]byte) (map[string][]byte, error) {
		name := t.key.name
		value, err := t.client.Fetch(ctx, name, 0, func(context.Context) ([]byte, error) { return load([]string{name})[name], nil })
		return map[string][]byte{name: value}, err
	})
}

func (t *turn) fetchMulti() {
	t.fetchWith("FetchMulti", func(names []string, load func([]string) map[string][]byte) (map[string][]byte, error) {
		return t.client.FetchMulti(ctx, names, 0, func(_ context.Context, missing []string) (map[string][]byte, error) { return load(missing), nil })
	})
}

// fetchWith records a read of each key, and a write for each value that is
// loaded. A read that gets its own loader's value has missed.
func (t *turn) fetchWith(op string, fetch func(names []string, load func([]string) map[string][]byte) (map[string][]byte, error)) {
	t.multi(op, reads, func(names []string, calls []*call) error {
		loaded := make(chan *call, 4*len(names)) // a loader runs on another goroutine, and may outlast a closed client's call
		values, err := fetch(names, func(missing []string) map[string][]byte {
			found := map[string][]byte{}
			for _, name := range missing {
				c := t.begin(t.byName[name], "load", stores|onLeader|loads)
				found[name] = c.bytes()
				loaded <- c
			}
			time.Sleep(t.chance % (5 * ms))
			return found
		})
		for _, c := range calls {
			if c.saw = unpad(values[c.key.name]); c.saw == strconv.Itoa(t.number) {
				c.saw = ""
			}
		}
		for len(loaded) > 0 {
			t.finish(<-loaded, err)
		}
		return err
	})
}

func (t *turn) add() {
	t.call("Add", stores|onLeader, func(c *call) error { return t.client.Add(ctx, t.key.name, c.bytes(), 0) })
}

func (t *turn) replace() {
	t.call("Replace", stores|onLeader, func(c *call) error { return t.client.Replace(ctx, t.key.name, c.bytes(), 0) })
}

func (t *turn) update() {
	t.call("Update", reads|stores|onLeader, func(c *call) error {
		return t.client.Update(ctx, t.key.name, 0, func(old []byte, _ bool) ([]byte, error) {
			c.saw = unpad(old)
			return c.bytes(), nil
		})
	})
}

// extend joins the call's value to the key's with a plus sign.
func (t *turn) extend() {
	if t.chance%2 == 0 {
		t.call("Append", extends|onLeader, func(c *call) error { return t.client.Append(ctx, t.key.name, []byte("+"+c.value)) })
	} else {
		t.call("Prepend", extends|onLeader, func(c *call) error { return t.client.Prepend(ctx, t.key.name, []byte(c.value+"+")) })
	}
}

func (t *turn) compareAndWrite() {
	var item highread.Item
	read := t.read("GetItem WithToken", onLeader, func() (value []byte, err error) {
		item, err = t.client.GetItem(ctx, t.key.name, highread.WithToken())
		return item.Value, err
	})
	switch {
	case read.err != nil:
	case t.chance%2 == 0:
		t.call("CompareAndSwap", stores|onLeader, func(c *call) error {
			c.saw, c.since = read.saw, read.from
			return t.client.CompareAndSwap(ctx, t.key.name, c.bytes(), 0, item.Token)
		})
	default:
		t.call("CompareAndDelete", removes|onLeader, func(c *call) error {
			c.saw, c.since = read.saw, read.from
			return t.client.CompareAndDelete(ctx, t.key.name, item.Token)
		})
	}
}

// count changes a counter by one. The call's value is the initial one, and what it saw is the result.
func (t *turn) count() {
	op, change := "Increment", t.client.Increment
	if t.chance%4 == 0 {
		op, change = "Decrement", t.client.Decrement
	}
	t.call(op, extends|onLeader, func(c *call) error {
		n, err := change(ctx, t.key.name, 1, highread.Initial(uint64(t.number), 0))
		if err == nil {
			c.saw = fmt.Sprint(n)
		}
		return err
	})
}
