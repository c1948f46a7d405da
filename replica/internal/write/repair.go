package write

import (
	"slices"

	"github.com/highread-go/memcache/internal/keys"
	"github.com/highread-go/memcache/internal/model"
	"github.com/highread-go/memcache/replica/internal/layout"
)

// Repair refills a key's empty copies. With overwrite, it also makes the others match the leader.
func (wr *Writer) Repair(key keys.Key, overwrite bool) error {
	w, err := wr.beginRepair(key)
	if err != nil {
		return err
	}
	defer w.end()
	defer w.releaseClaims()
	var differing layout.Mask
	if overwrite {
		differing = w.live
	}
	if err := w.repair(differing); err != nil {
		i := slices.IndexFunc(w.failures[:], func(err error) bool { return err != nil })
		return w.At[i].Blame(w.failures[i])
	}
	return nil
}

// repair copies the base's item to the empty followers, and to those in
// overwrite. It claims before it reads, so a write or delete that comes between
// spoils the claim, and the repair does nothing. Its only error is errDropped.
func (w *write) repair(overwrite layout.Mask) error {
	vs, err := w.survey(w.live)
	if err != nil {
		return err // the copy that failed may hold a hint about the base
	}
	base := vs.base(&w.roll)
	if base < 0 || !vs[base].trusted {
		return nil
	}
	if err := w.refillBase(base, &vs); err != nil {
		return err
	}
	targets := vs.repairTargets(&w.roll, base, overwrite)
	if targets == 0 {
		return nil
	}
	it, err := w.fetch(base, vs[base].Token.Boot)
	switch {
	case err != nil || !w.stillTrusts(base, &it):
		return err
	case it.Flags == model.Tombstone: // finish a delete whose writer may have died
		targets &= vs.holding()
	case model.IsTransient(it.Flags) || it.Expiring():
		return nil
	}
	lost, err := w.install(targets, &vs, &it, it.Expiry())
	for _, m := range w.each(targets &^ lost) {
		m.Repairs.Add(1)
	}
	return err
}
