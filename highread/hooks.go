package highread

import (
	"context"
	"errors"
)

// Hooks let a program watch a client. Any may be nil. They run with no lock
// held, may use the client, and must be safe for concurrent use.
type Hooks struct {
	// OnCall is called as each command on keys begins. The command runs with the
	// context that it returns, and the function that it returns is called at the end.
	OnCall func(context.Context, Call) (context.Context, func(Result))
	// OnStateChange is called, in order, when a server is marked down or comes back up.
	OnStateChange func(StateChange)
	// OnMissedWrite is called for each write that took effect without reaching every copy.
	OnMissedWrite func(MissedWrite)
	// OnError is called for each error that no caller gets: those of Async writes,
	// those that MissOnError hides, and those that Fetch works around.
	OnError func(HiddenError)
}

// Call describes a command.
type Call struct {
	// Client is the client's name.
	Client string
	// Op is the method's name, such as "Get".
	Op string
	// Keys are the keys as the caller gave them. They must not be changed or kept.
	Keys []string
}

// Result is how a command ended.
type Result struct {
	// Hits says, for each of a read's keys, whether it was in the cache. It is nil for a write.
	Hits []bool
	// Err is the error that the caller gets.
	Err error
}

// StateChange is a server going down or coming up.
type StateChange struct {
	Server ServerID
	Up     bool
	// Err is why it went down.
	Err error
}

// MissedWrite is a write that some copies did not take.
type MissedWrite struct {
	// Op is the method's name, and Key is empty for Flush.
	Op, Key string
	Servers []ServerID
	// Err says why each server missed it.
	Err error
}

// HiddenError is an error that was not returned.
type HiddenError struct {
	// Op is the method's name, and Key is empty if the call had several.
	Op, Key string
	Err     error
}

// A span is one public call, from OnCall to its result.
type span struct {
	client *Client
	op     string
	end    func(Result)
}

func (c *Client) start(ctx context.Context, op, key string) (context.Context, span) {
	if c.hooks.OnCall == nil {
		return ctx, span{client: c, op: op}
	}
	return c.startMany(ctx, op, []string{key})
}

func (c *Client) startMany(ctx context.Context, op string, keys []string) (context.Context, span) {
	s := span{client: c, op: op}
	if c.hooks.OnCall != nil {
		var traced context.Context
		if traced, s.end = c.hooks.OnCall(ctx, Call{Client: c.Name(), Op: op, Keys: keys}); traced != nil {
			ctx = traced
		}
	}
	return ctx, s
}

// finish ends a write, and returns the error for its caller.
func (s span) finish(err error) error { return s.report(nil, s.client.wrap(s.op, err)) }

// finishRead ends a read of one key.
func (s span) finishRead(hit bool, err error) error {
	if err != nil {
		err = s.client.wrap(s.op, err)
	}
	if s.end == nil {
		return err
	}
	return s.report([]bool{hit}, err)
}

// finishMany ends a read of many keys.
func (s span) finishMany(keys []string, hit func(key string) bool, err error) error {
	var hits []bool
	if s.end != nil {
		hits = make([]bool, len(keys))
		for i, key := range keys {
			hits[i] = hit(key)
		}
	}
	return s.report(hits, s.client.wrap(s.op, err))
}

func (s span) report(hits []bool, err error) error {
	if s.end != nil {
		s.end(Result{Hits: hits, Err: err})
	}
	return err
}

// hide reports an error that will not be returned.
func (c *Client) hide(op, key string, err error) {
	if errors.Is(err, ErrUnavailable) {
		c.logOutage(op, err)
	}
	if c.hooks.OnError != nil && err != nil {
		c.hooks.OnError(HiddenError{Op: op, Key: key, Err: c.wrap(op, err)})
	}
}
