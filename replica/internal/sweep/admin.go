package sweep

import (
	"context"
	"errors"
	"fmt"

	"go.uber.org/multierr"

	"github.com/highread-go/memcache/internal/errs"
	"github.com/highread-go/memcache/internal/meta"
	"github.com/highread-go/memcache/internal/model"
	"github.com/highread-go/memcache/internal/pipe"
	"github.com/highread-go/memcache/replica/internal/layout"
)

// AskAll sends a text command to every server. It returns the answers that it
// got, and an error that names each server that gave none.
func (s *Sweeper) AskAll(ctx context.Context, command string) (answers []model.Answer, err error) {
	l, err := s.handoff.ReadyWithAll(ctx)
	if err != nil {
		return nil, err
	}
	g := s.env.Groups.Group()
	defer g.Release()
	calls := askAll(g, l.Members, command)
	if err := g.WaitContext(ctx); err != nil {
		return nil, err
	}
	for i := range calls {
		if calls[i] != nil && errors.Is(calls[i].Err, pipe.ErrBroken) {
			calls[i] = askAll(g, l.Members[i:i+1], command)[0]
		}
	}
	if err := g.WaitContext(ctx); err != nil {
		return nil, err
	}
	refused := false
	for i, m := range l.Members {
		if cause := failure(m, calls[i]); cause != nil {
			err, refused = multierr.Append(err, cause), refused || calls[i] != nil && calls[i].Status == meta.Refused
		} else {
			answers = append(answers, model.Answer{Server: m.ID(), Stats: calls[i].Stats, Line: calls[i].Line})
		}
	}
	if len(answers) == 0 && !refused {
		err = fmt.Errorf("%w: %w", errs.ErrUnavailable, err)
	}
	return answers, err
}

// askAll sends command to the usable members. The calls of the rest are nil.
func askAll(g *pipe.Group, members []*layout.Member, command string) []*pipe.Call {
	calls := make([]*pipe.Call, len(members))
	for i, m := range members {
		if m.Usable() {
			calls[i] = m.Link.Send(g, &meta.Request{Op: meta.Text, Key: command})
		}
	}
	return calls
}

// failure returns the error of a call that may not have been made.
func failure(m *layout.Member, call *pipe.Call) error {
	if call == nil {
		return m.Blame(m.DownError())
	} else if call.Err != nil {
		return m.Blame(call.Err)
	}
	return nil
}
