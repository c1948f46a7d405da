package replica

import (
	"context"
	"errors"
	"fmt"

	"go.uber.org/multierr"

	"github.com/highread-go/memcache/internal/errs"
	"github.com/highread-go/memcache/internal/meta"
	"github.com/highread-go/memcache/internal/model"
	"github.com/highread-go/memcache/internal/pipe"
)

// Status returns the health of every server.
func (f *Fleet) Status() []model.Status {
	members := f.layout.Load().members
	all := make([]model.Status, len(members))
	for i, m := range members {
		all[i] = m.status()
	}
	return all
}

// ResetConnections closes every connection, once it has answered what it was asked.
func (f *Fleet) ResetConnections() {
	for _, m := range f.layout.Load().members {
		m.reset()
	}
}

// Rest closes every connection and stops polling, until the next call.
func (f *Fleet) Rest() {
	f.monitor.resting.Store(true)
	f.ResetConnections()
}

// AskAll sends a text command to every server. It returns the answers that it
// got, and an error that names each server that gave none.
func (f *Fleet) AskAll(ctx context.Context, command string) (answers []model.Answer, err error) {
	l, _, err := f.ready(ctx)
	if err != nil {
		return nil, err
	}
	g := f.groups.Group()
	defer g.Release()
	calls := askAll(g, l.members, command)
	if err := g.WaitContext(ctx); err != nil {
		return nil, err
	}
	for i := range calls {
		if calls[i] != nil && errors.Is(calls[i].Err, pipe.ErrBroken) {
			calls[i] = askAll(g, l.members[i:i+1], command)[0]
		}
	}
	if err := g.WaitContext(ctx); err != nil {
		return nil, err
	}
	refused := false
	for i, m := range l.members {
		if cause := failure(m, calls[i]); cause != nil {
			err, refused = multierr.Append(err, cause), refused || calls[i] != nil && calls[i].Status == meta.Refused
		} else {
			answers = append(answers, model.Answer{Server: *m.id.Load(), Stats: calls[i].Stats, Line: calls[i].Line})
		}
	}
	if len(answers) == 0 && !refused {
		err = fmt.Errorf("%w: %w", errs.ErrUnavailable, err)
	}
	return answers, err
}

// askAll sends command to the usable members. The calls of the rest are nil.
func askAll(g *pipe.Group, members []*member, command string) []*pipe.Call {
	calls := make([]*pipe.Call, len(members))
	for i, m := range members {
		if m.usable() {
			calls[i] = m.link.Send(g, &meta.Request{Op: meta.Text, Key: command})
		}
	}
	return calls
}

// failure returns the error of a call that may not have been made.
func failure(m *member, call *pipe.Call) error {
	if call == nil {
		return m.blame(m.downError())
	} else if call.Err != nil {
		return m.blame(call.Err)
	}
	return nil
}

// Raw sends one line to a server, up or down, on a connection of its own.
func (f *Fleet) Raw(ctx context.Context, to model.Member, line string) ([]byte, error) {
	ctx, cancel := f.bind(ctx)
	defer cancel()
	reach := f.reach(to.Server)
	wire, err := pipe.Open(ctx, &reach)
	if err != nil {
		return nil, fmt.Errorf("%v: %w", to.ID, err)
	}
	defer wire.Close()
	reply, err := wire.Raw(ctx, line)
	if err != nil {
		return reply, fmt.Errorf("%v: %w", to.ID, err)
	}
	return reply, nil
}
