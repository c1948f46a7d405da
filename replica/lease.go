package replica

import (
	"errors"

	"github.com/highread-go/memcache/internal/clock"
	"github.com/highread-go/memcache/internal/errs"
	"github.com/highread-go/memcache/internal/keys"
	"github.com/highread-go/memcache/internal/meta"
	"github.com/highread-go/memcache/internal/model"
	"github.com/highread-go/memcache/internal/pipe"
)

// A lease marker is on one server, and stands for no item. So once Modify has
// placed it, the calls here need no survey and no hints. Each talks only to the
// server that the lease's token names.

// HasCopy reports whether the server that issued token holds a copy of key.
func (f *Fleet) HasCopy(key keys.Key, token model.Token) bool { return f.issuer(key, token) != nil }

func (f *Fleet) issuer(key keys.Key, token model.Token) *member {
	c := f.layout.Load().locate(key.Hash)
	for _, m := range c.all() {
		if m.hash == token.Server {
			return m
		}
	}
	return nil
}

// atIssuer calls exchange with the copy of key that issued token, if it is up.
func (f *Fleet) atIssuer(key keys.Key, token model.Token, exchange func(*member, *pipe.Group) error) error {
	if _, err := f.current(); err != nil {
		return err
	}
	m := f.issuer(key, token)
	if m == nil || !m.usable() {
		return errs.ErrUnavailable
	}
	g := f.groups.Group()
	defer g.Release()
	return exchange(m, g)
}

// RenewLease gives a lease a new expiry, and returns its new token. It returns
// ErrConflict if the lease is gone.
func (f *Fleet) RenewLease(key keys.Key, lease model.Token, expiry meta.Expiry) (model.Token, error) {
	req := meta.Request{Op: meta.Set, Key: key.Name, Flags: model.Lease, Expiry: expiry, CAS: lease.CAS, Want: meta.WantCAS}
	err := f.atIssuer(key, lease, func(m *member, g *pipe.Group) error {
		req.Spare = m.neverEvicts()
		began, trusted := clock.Now(), m.hints.Standing(key.Name).Trusts(lease.CAS)
		call := m.link.SendTo(lease.Boot, g, &req)
		if g.Wait(); errors.Is(call.Err, pipe.ErrBroken) {
			m.ask(g, &meta.Request{Key: key.Name, Want: wantState}) // to dial again, which SendTo does not
			call = m.link.SendTo(lease.Boot, g, &req)
			g.Wait()
		}
		if call.Err != nil {
			return call.Err
		} else if !call.OK() {
			return errs.ErrConflict
		}
		if lease.CAS = call.CAS; trusted {
			m.hints.Vouch(key.Name, lease.CAS, began)
		}
		return nil
	})
	return lease, err
}

// Watch makes sure that there is a lease marker under key, on the server that
// issued near, for expiry from now. It returns the marker's token, which stays
// the same until EndWatch.
func (f *Fleet) Watch(key keys.Key, near model.Token, expiry meta.Expiry) (watch model.Token, err error) {
	err = f.atIssuer(key, near, func(m *member, g *pipe.Group) error {
		m.link.Send(g, &meta.Request{Op: meta.Add, Key: key.Name, Flags: model.Lease, Expiry: expiry})
		call := m.ask(g, &meta.Request{Key: key.Name, Expiry: expiry, Want: meta.Touch | meta.WantCAS})
		if call.Err != nil {
			return call.Err
		} else if !call.OK() {
			return errs.ErrMiss
		}
		watch = model.Token{Server: m.hash, Boot: call.Boot, CAS: call.CAS}
		return nil
	})
	return watch, err
}

// EndWatch removes the marker of Watch, if there is one.
func (f *Fleet) EndWatch(key keys.Key, near model.Token) error {
	return f.atIssuer(key, near, func(m *member, g *pipe.Group) error {
		return m.ask(g, &meta.Request{Op: meta.Delete, Key: key.Name}).Err
	})
}
