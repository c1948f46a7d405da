package write

import (
	"errors"

	"github.com/highread-go/memcache/internal/errs"
	"github.com/highread-go/memcache/internal/keys"
	"github.com/highread-go/memcache/internal/model"
)

// delete is a conditional write, so that only one of several is told that the key
// was there. But it must succeed wherever a Set would, and erases the key if it has to.
func (wr *Writer) delete(key keys.Key) (model.Outcome, error) {
	const maxTries = 4
	for try := 1; ; try++ {
		out, err := wr.tryDelete(key, try == maxTries)
		if !errors.Is(err, errHandover) && !errors.Is(err, errs.ErrUnknownOutcome) {
			return out, err
		}
	}
}

// maxDeleteLosses is how often a delete may lose its CAS, as it could for ever to a busy counter.
const maxDeleteLosses = 8

func (wr *Writer) tryDelete(key keys.Key, last bool) (out model.Outcome, err error) {
	w, err := wr.begin(key)
	if err != nil {
		return out, err
	}
	defer w.end()
	w.hurry(impatient)
	// With the hints first, finding every live copy empty is all that it takes.
	if err := w.regroup(); err != nil {
		return out, err
	}
	w.touched = w.live
	losses := 0
	_, err = w.change(w.env.Ctx, &model.Change{Decide: func(current model.Item) (model.Edit, error) {
		if out.Existed, losses = current.IsValue(), losses+1; last || losses > maxDeleteLosses {
			return model.Edit{}, errs.ErrConflict
		}
		return model.Deletion, nil
	}}, !last)
	if errors.Is(err, errHandover) || errors.Is(err, errs.ErrUnknownOutcome) {
		return out, err
	} else if err != nil { // and nothing has been changed
		err = w.erase()
	}
	return w.finish(out, err)
}

// erase deletes the key, whatever the copies hold. All get a tombstone before any
// is emptied, or a repair could find one copy empty and another with the value.
func (w *write) erase() error {
	defer w.releaseLater()
	tombstone := w.tombstone()
	return w.set(&tombstone)
}

func (w *write) tombstone() model.Edit {
	edit := model.Deletion
	edit.Expiry = w.markerExpiry()
	return edit
}
