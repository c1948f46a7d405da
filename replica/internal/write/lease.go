package write

import (
	"errors"

	"github.com/highread-go/memcache/internal/clock"
	"github.com/highread-go/memcache/internal/errs"
	"github.com/highread-go/memcache/internal/keys"
	"github.com/highread-go/memcache/internal/meta"
	"github.com/highread-go/memcache/internal/model"
	"github.com/highread-go/memcache/internal/pipe"
	"github.com/highread-go/memcache/replica/internal/layout"
)

// A lease marker is on one server, and stands for no item. So once Modify has
// placed it, the calls here need no survey and no hints. Each talks only to the
// server that the lease's token names.

// HasCopy reports whether the server that issued token holds a copy of key.
func (wr *Writer) HasCopy(key keys.Key, token model.Token) bool { return wr.issuer(key, token) != nil }

func (wr *Writer) issuer(key keys.Key, token model.Token) *layout.Member {
	c := wr.handoff.Layout().Locate(key.Hash)
	for _, m := range c.All() {
		if m.Hash == token.Server {
			return m
		}
	}
	return nil
}

// atIssuer calls exchange with the copy of key that issued token, if it is up.
func (wr *Writer) atIssuer(key keys.Key, token model.Token, exchange func(*layout.Member, *pipe.Group) error) error {
	if _, err := wr.handoff.Current(); err != nil {
		return err
	}
	m := wr.issuer(key, token)
	if m == nil || !m.Usable() {
		return errs.ErrUnavailable
	}
	g := wr.env.Groups.Group()
	defer g.Release()
	return exchange(m, g)
}

// RenewLease gives a lease a new expiry, and returns its new token. It returns
// ErrConflict if the lease is gone.
func (wr *Writer) RenewLease(key keys.Key, lease model.Token, expiry meta.Expiry) (model.Token, error) {
	req := meta.Request{Op: meta.Set, Key: key.Name, Flags: model.Lease, Expiry: expiry, CAS: lease.CAS, Want: meta.WantCAS}
	err := wr.atIssuer(key, lease, func(m *layout.Member, g *pipe.Group) error {
		req.Spare = m.NeverEvicts()
		copies := wr.handoff.Layout().Locate(key.Hash)
		standings, at := wr.handoff.Standings(&copies, key), copies.Index(m.Server)
		began, trusted := clock.Now(), at >= 0 && standings[at].Trusts(lease.CAS)
		call := m.Link.SendTo(lease.Boot, g, &req)
		if g.Wait(); errors.Is(call.Err, pipe.ErrBroken) {
			call = m.Link.SendTo(lease.Boot, g, &req)
			g.Wait()
		}
		call = m.PadUntilItFits(g, call, req)
		if call.Err != nil {
			return call.Err
		} else if !call.OK() {
			return errs.ErrConflict
		}
		if lease.CAS = call.CAS; trusted {
			wr.handoff.Vouch(m.Server, key, lease.CAS, began)
		}
		return nil
	})
	return lease, err
}

// Watch makes sure that there is a lease marker under key, on the server that
// issued near, for expiry from now. It returns the marker's token, which stays
// the same until EndWatch.
func (wr *Writer) Watch(key keys.Key, near model.Token, expiry meta.Expiry) (watch model.Token, err error) {
	err = wr.atIssuer(key, near, func(m *layout.Member, g *pipe.Group) error {
		m.Link.Send(g, &meta.Request{Op: meta.Add, Key: key.Name, Flags: model.Lease, Expiry: expiry, Spare: m.NeverEvicts()})
		call := m.Ask(g, &meta.Request{Key: key.Name, Expiry: expiry, Want: meta.Touch | meta.WantCAS})
		if call.Err != nil {
			return call.Err
		} else if !call.OK() {
			return errs.ErrMiss
		}
		watch = model.Token{Server: m.Hash, Boot: call.Boot, CAS: call.CAS}
		return nil
	})
	return watch, err
}

// EndWatch removes the marker of Watch, if there is one. It does not wait for that.
func (wr *Writer) EndWatch(key keys.Key, near model.Token) error {
	return wr.atIssuer(key, near, func(m *layout.Member, _ *pipe.Group) error {
		own := wr.env.Groups.Group()
		m.Link.Send(own, &meta.Request{Op: meta.Delete, Key: key.Name})
		wr.handoff.Later(func() {
			own.Wait()
			own.Release()
		})
		return nil
	})
}
