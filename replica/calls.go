package replica

import (
	"context"
	"time"

	"github.com/highread-go/memcache/cluster"
	"github.com/highread-go/memcache/internal/keys"
	"github.com/highread-go/memcache/internal/meta"
	"github.com/highread-go/memcache/internal/model"
	"github.com/highread-go/memcache/replica/internal/server"
)

// Ready returns once this client knows of every hint from more than a second ago.
// That takes a wait only for a client that is new or has been idle.
func (f *Fleet) Ready(ctx context.Context) error {
	_, _, err := f.handoff.Ready(ctx)
	return err
}

// ReadyFor is Ready for the hints about one key, which may take fewer servers.
func (f *Fleet) ReadyFor(ctx context.Context, key keys.Key) error {
	_, _, err := f.handoff.ReadyFor(ctx, key)
	return err
}

// Read fills in it from any copy that has key, or returns ErrMiss.
func (f *Fleet) Read(ctx context.Context, key keys.Key, want meta.Want, it *model.Item) error {
	return f.reader.Read(ctx, key, want, it)
}

// ReadMulti calls found for each of the users' keys that some copy has, and failed
// for each that cannot be read.
func (f *Fleet) ReadMulti(ctx context.Context, userKeys []string, found func(i int, flags uint32, value []byte), failed func(i int, err error)) error {
	return f.ReadItems(ctx, userKeys, 0, func(i int, flags uint32, value []byte, _ model.Token) { found(i, flags, value) }, failed)
}

// ReadItems is ReadMulti that also gives tokens, if it wants their CAS.
func (f *Fleet) ReadItems(ctx context.Context, userKeys []string, want meta.Want, found model.Found, failed func(i int, err error)) error {
	return f.reader.ReadMulti(ctx, userKeys, want, found, failed)
}

// Inspect reads every copy of key, in leader order, and changes nothing.
func (f *Fleet) Inspect(ctx context.Context, key keys.Key) ([]model.Copy, error) {
	return f.writer.Inspect(ctx, key, true)
}

// Lead returns the leader's item with its token, or ErrMiss.
func (f *Fleet) Lead(ctx context.Context, key keys.Key) (model.Item, error) {
	return f.writer.Lead(ctx, key)
}

// Set stores a value, or deletes the key, on every copy.
func (f *Fleet) Set(key keys.Key, edit *model.Edit) (model.Outcome, error) {
	return f.writer.Set(key, edit)
}

// Modify makes a conditional write.
func (f *Fleet) Modify(ctx context.Context, key keys.Key, change *model.Change) (model.Outcome, error) {
	return f.writer.Modify(ctx, key, change)
}

// Touch sets the expiry of every copy, and returns ErrMiss if none has the key.
func (f *Fleet) Touch(key keys.Key, expiry meta.Expiry) (model.Outcome, error) {
	return f.writer.Touch(key, expiry)
}

// Bypass hints every copy of a key that is being written elsewhere, if none is up.
func (f *Fleet) Bypass(key keys.Key) bool {
	return f.writer.Bypass(key)
}

// CheckSize returns ErrTooLarge for a value that a copy of key is known not to take.
func (f *Fleet) CheckSize(key keys.Key, size int, flags uint32) error {
	return f.writer.CheckSize(key, size, flags)
}

// HasCopy reports whether the server that issued token holds a copy of key.
func (f *Fleet) HasCopy(key keys.Key, token model.Token) bool {
	return f.writer.HasCopy(key, token)
}

// RenewLease gives a lease a new expiry, and returns its new token.
func (f *Fleet) RenewLease(key keys.Key, lease model.Token, expiry meta.Expiry) (model.Token, error) {
	return f.writer.RenewLease(key, lease, expiry)
}

// Watch keeps a lease marker under key, on the server that issued near, and returns its token.
func (f *Fleet) Watch(key keys.Key, near model.Token, expiry meta.Expiry) (model.Token, error) {
	return f.writer.Watch(key, near, expiry)
}

// EndWatch removes the marker of Watch, if there is one.
func (f *Fleet) EndWatch(key keys.Key, near model.Token) error {
	return f.writer.EndWatch(key, near)
}

// Sweep compares the copies of every key that the servers of a cluster hold, or of
// both if from is empty, and repairs them as the mode says.
func (f *Fleet) Sweep(ctx context.Context, from cluster.Name, mode model.SweepMode, pace func(ctx context.Context, passed bool) error, report func(key string, verdict model.Verdict, repaired bool)) error {
	return f.sweeper.Sweep(ctx, from, mode, pace, report)
}

// FlushServers empties every server, of other namespaces too, and hints those that it cannot reach.
func (f *Fleet) FlushServers() (model.Outcome, error) {
	return f.sweeper.FlushServers()
}

// FlushKeys deletes the namespace's keys, one server's after another's with a pause between.
func (f *Fleet) FlushKeys(ctx context.Context, pause time.Duration) (model.Outcome, error) {
	return f.sweeper.FlushKeys(ctx, pause)
}

// AskAll sends a text command to every server.
func (f *Fleet) AskAll(ctx context.Context, command string) ([]model.Answer, error) {
	return f.sweeper.AskAll(ctx, command)
}

// Raw sends one line to a server, up or down, on a connection of its own.
func (f *Fleet) Raw(ctx context.Context, to model.Member, line string) ([]byte, error) {
	return server.Raw(ctx, f.env, to, line)
}

// Introduce comes after ReadyFor, before a write. It waits only in the first client of a deploy with a new list.
func (f *Fleet) Introduce(ctx context.Context) error { return f.handoff.Introduce(ctx) }
