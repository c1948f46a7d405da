package write

import (
	"github.com/highread-go/memcache/internal/meta"
	"github.com/highread-go/memcache/internal/model"
)

// show returns the item that a change decides by. If the change holds the digest
// of a copy's token, the item is shown with that token as long as the digest still
// stands for the key: its copy is unchanged, and no later write is on its way to it.
func (w *write) show(change *model.Change, found *lead) (model.Item, error) {
	shown := found.item
	if !change.Holds.IsDigest() {
		return shown, nil
	}
	vs := &found.views
	read := vs.withDigest(&w.roll, change.Holds.CAS)
	if read < 0 {
		return shown, nil
	}
	if read != found.base {
		items := w.exchange(1<<read|1<<found.base, &meta.Request{Key: w.key.Name, Want: wantItem})
		if err := w.dropFailed(&items); err != nil {
			return shown, err
		}
		copied, original := w.Item(read, items[read]), w.Item(found.base, items[found.base])
		if copied.Token != vs[read].Token || !model.SameContent(&copied, &original) || vs.changing(&w.roll, found.base) {
			return shown, nil
		}
	}
	shown.Token = change.Holds
	return shown, nil
}

// withDigest returns the trusted copy whose token has this digest, whatever its top bit, or -1.
func (vs *views) withDigest(r *roll, digest uint64) int {
	for i := range r.each(r.live) {
		if vs[i].trusted && vs[i].Token.Digest()<<1 == digest<<1 {
			return i
		}
	}
	return -1
}

// changing reports whether some trusted copy plainly holds something else than the base.
func (vs *views) changing(r *roll, base int) bool {
	for i := range r.each(r.live) {
		if v := &vs[i]; v.trusted && v.Flags != model.Claim && (v.Flags != vs[base].Flags || v.Size != vs[base].Size) {
			return true
		}
	}
	return false
}
