package write

import (
	"context"
	"slices"

	"github.com/highread-go/memcache/internal/clock"
	"github.com/highread-go/memcache/internal/errs"
	"github.com/highread-go/memcache/internal/keys"
	"github.com/highread-go/memcache/internal/meta"
	"github.com/highread-go/memcache/internal/model"
	"github.com/highread-go/memcache/internal/pipe"
	"github.com/highread-go/memcache/replica/internal/handoff"
	"github.com/highread-go/memcache/replica/internal/hint"
	"github.com/highread-go/memcache/replica/internal/layout"
	"github.com/highread-go/memcache/replica/internal/server"
)

// settleBytes bounds the values that one Settle holds at a time.
const settleBytes = 2 << 20

// A ruling is what becomes of a doubted item.
type ruling uint8

const (
	keep ruling = iota
	remove
	wait          // its other copies cannot be asked
	matchSource   // it stays if it equals a trusted copy
	matchEveryOne // it stays if all the copies, which are all doubted, are equal
	removeIfStill // it goes unless a write is under way, which would soon change some copy
)

// A suspect is one doubted key on one server, and its other copies.
type suspect struct {
	roll
	key    keys.Key
	at     int // the server's position among the copies; -1 if it is none of them
	views  views
	own    model.Item
	vague  bool // another copy may prove to be trusted, once its backlog has been read
	unsure layout.Mask
	ruling ruling
	source int
}

// rule decides what to do about the item, from the copies' states alone.
func (s *suspect) rule(impatient bool) {
	if s.at < 0 { // left from another list
		s.ruling = remove
		return
	}
	others := ^layout.Mask(1 << s.at)
	trusted := false
	for i, m := range s.each(others) {
		trusted = trusted || s.views[i].trusted && m.Tier != layout.Never
	}
	s.source = s.views.source(&s.roll, others)
	switch {
	case s.views[s.at].trusted && s.unsure.Has(s.at) && s.live != s.Every() && !impatient:
		s.ruling = wait // a copy that is down may contradict it
	case s.views[s.at].trusted:
		s.ruling = keep
	case s.views[s.at].Reserves(): // its writer may have stalled, with a result that is old by now
		s.ruling = removeIfStill
	case !trusted && (s.live != s.Every() || s.vague) && !impatient:
		s.ruling = wait
	case s.unsure&others != 0 && !impatient:
		s.ruling = wait // once trusted, this copy would overrule them, though it is empty only for want of a repair
	case s.own.Token.CAS == 0:
		s.ruling = keep
	case trusted && s.source >= 0 && s.views[s.at].stored():
		s.ruling = matchSource
	case trusted || s.live != s.Every() || s.views.worstDoubt() == hint.Void:
		s.ruling = remove
	default:
		s.ruling = matchEveryOne
	}
}

// compared returns the copies whose values the ruling needs.
func (s *suspect) compared() layout.Mask {
	switch s.ruling {
	case matchSource:
		return 1<<s.at | 1<<s.source
	case matchEveryOne:
		return s.live
	}
	return 0
}

// Settle implements settle.Copies. It only ever removes items, and by CAS, so a
// write that comes between wins, and it can spread nothing that is wrong.
func (wr *Writer) Settle(ctx context.Context, subject *server.Server, doubted []handoff.Doubted, impatient bool) (waiting []string, err error) {
	// A new CAS need not mean a write: memcached also gives one to an item that it moves to another page.
	const looks = 4
	for look := 0; look < looks && len(doubted) > 0; look++ {
		var left []string
		if doubted, left, err = wr.settleOnce(ctx, subject, doubted, impatient); err != nil {
			return nil, err
		}
		waiting = append(waiting, left...)
	}
	for _, d := range doubted {
		waiting = append(waiting, d.Key.Name)
	}
	return waiting, nil
}

// settleOnce also returns the keys whose items changed before they could be removed.
func (wr *Writer) settleOnce(ctx context.Context, subject *server.Server, doubted []handoff.Doubted, impatient bool) (changed []handoff.Doubted, waiting []string, err error) {
	suspects, err := wr.examine(ctx, subject, doubted)
	if err != nil {
		return nil, nil, err
	}
	for _, s := range suspects {
		s.rule(impatient)
	}
	if err := wr.compareValues(ctx, suspects); err != nil {
		return nil, nil, err
	}
	if err := wr.spareWhatIsBeingWritten(ctx, suspects); err != nil {
		return nil, nil, err
	}
	g := wr.env.Groups.Group()
	defer g.Release()
	calls := make([]*pipe.Call, len(suspects))
	for n, s := range suspects {
		if token := s.own.Token; s.ruling == wait {
			waiting = append(waiting, s.key.Name)
		} else if s.ruling == remove && token.CAS != 0 {
			calls[n] = subject.Link.SendTo(token.Boot, g, &meta.Request{Op: meta.Delete, Key: s.key.Name, CAS: token.CAS})
		}
	}
	if err := g.WaitContext(ctx); err != nil {
		return nil, nil, err
	}
	for n, call := range calls {
		if call != nil && call.Status == meta.Changed {
			changed = append(changed, doubted[n])
		}
	}
	return changed, waiting, pipe.FirstError(calls)
}

// examine reads the state of every copy of each key.
func (wr *Writer) examine(ctx context.Context, subject *server.Server, doubted []handoff.Doubted) ([]*suspect, error) {
	l, g := wr.handoff.Layout(), wr.env.Groups.Group()
	defer g.Release()
	if !l.Has(subject) {
		return nil, errs.ErrClosed
	}
	suspects := make([]*suspect, len(doubted))
	type asked struct {
		standings [layout.MaxCopies]hint.Standing
		states    layout.Calls
		own       *pipe.Call
	}
	all := make([]asked, len(doubted))
	for n, d := range doubted {
		s := &suspect{key: d.Key, roll: roll{Copies: l.Locate(d.Key.Hash)}}
		s.at, suspects[n] = s.Index(subject), s
		req := meta.Request{Key: d.Key.Name, Want: wantState}
		all[n].own = subject.Link.Send(g, &req)
		if s.at >= 0 {
			s.live = s.Usable() | 1<<s.at
			all[n].standings = wr.handoff.Standings(&s.Copies, d.Key)
			if own := &all[n].standings[s.at]; own.Doubt < d.Doubt && d.Doubt != hint.Unsure {
				*own = hint.Standing{Doubt: d.Doubt}
			}
			all[n].states = s.Ask(g, s.live&^(1<<s.at), &req)
			all[n].states[s.at] = all[n].own
		}
	}
	if err := g.WaitContext(ctx); err != nil {
		return nil, err
	}
	for n, s := range suspects {
		own := all[n].own
		if own.Err != nil {
			return nil, own.Err
		}
		s.own.Token = model.Token{Boot: own.Boot, CAS: own.CAS}
		_ = s.dropFailed(&all[n].states) // those count as out of reach
		for i := range s.each(s.live) {
			s.views[i] = newView(s.Item(i, all[n].states[i]), all[n].standings[i])
			s.vague = s.vague || i != s.at && all[n].standings[i].Vague
			if all[n].standings[i].Unsure {
				s.unsure |= 1 << i
			}
		}
	}
	return suspects, nil
}

// compareValues turns each ruling that depends on values into one that does not.
func (wr *Writer) compareValues(ctx context.Context, suspects []*suspect) error {
	for len(suspects) > 0 {
		n := 0
		for size := 0; n < len(suspects) && size < settleBytes; n++ {
			for i := range suspects[n].each(suspects[n].compared()) {
				size += suspects[n].views[i].Size
			}
		}
		if err := wr.compareSome(ctx, suspects[:n]); err != nil {
			return err
		}
		suspects = suspects[n:]
	}
	return nil
}

func (wr *Writer) compareSome(ctx context.Context, suspects []*suspect) error {
	const small = 4 << 10
	g := wr.env.Groups.Group()
	defer g.Release()
	calls := make([]layout.Calls, len(suspects))
	for n, s := range suspects {
		for i, m := range s.each(s.compared()) {
			link := m.Link
			if s.views[i].Size > small {
				link = m.Download
			}
			calls[n][i] = link.Send(g, &meta.Request{Key: s.key.Name, Want: wantItem})
		}
	}
	if err := g.WaitContext(ctx); err != nil {
		return err
	}
	for n, s := range suspects {
		switch {
		case s.compared() == 0:
		case pipe.FirstError(calls[n][:]) != nil:
			s.ruling = wait
		case s.ruling == matchEveryOne && s.Unanimous(&calls[n]):
			s.ruling = keep
		case s.ruling == matchEveryOne: // no copy is known to be right
			s.ruling = removeIfStill
		case s.ruling == matchSource:
			own, source := s.Item(s.at, calls[n][s.at]), s.Item(s.source, calls[n][s.source])
			if s.ruling = remove; model.Alike(&own, &source) {
				s.ruling = keep
			}
		}
	}
	return nil
}

// spareWhatIsBeingWritten decides each removeIfStill, by looking at the copies again.
func (wr *Writer) spareWhatIsBeingWritten(ctx context.Context, suspects []*suspect) error {
	suspects = slices.DeleteFunc(slices.Clone(suspects), func(s *suspect) bool { return s.ruling != removeIfStill })
	if len(suspects) == 0 {
		return nil
	}
	if err := clock.Sleep(ctx, stillness(wr.handoff.Layout().Members)); err != nil {
		return err
	}
	g := wr.env.Groups.Group()
	defer g.Release()
	calls := make([]layout.Calls, len(suspects))
	for n, s := range suspects {
		calls[n] = s.Ask(g, s.live, &meta.Request{Key: s.key.Name, Want: wantState})
	}
	if err := g.WaitContext(ctx); err != nil {
		return err
	}
	for n, s := range suspects {
		s.ruling = remove
		for i := range s.each(s.live) {
			if call := calls[n][i]; call.Err != nil || call.CAS != s.views[i].Token.CAS {
				s.ruling = wait
			}
		}
		// A writer that has moved on puts its reserved copy right. Waiting would let a busy key keep the server doubted.
		if own := calls[n][s.at]; s.views[s.at].Reserves() && own.Err == nil && own.CAS != s.own.Token.CAS {
			s.ruling = keep
		}
	}
	return nil
}
