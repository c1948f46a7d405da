package write

import (
	"cmp"
	"context"
	"errors"
	"time"

	"github.com/highread-go/memcache/internal/clock"
)

// maxHandovers is how often one write starts again for a change of lists.
const maxHandovers = 8

// errHandover means that nothing has been changed, and that the key may have a new leader.
var errHandover = errors.New("the lists of servers have changed")

// awaitHandover returns errHandover if the lists changed during a write, or just before
// it began. It first waits for the writes that others began under the old leader.
func (w *write) awaitHandover(ctx context.Context, began time.Duration) error {
	changed := w.handoff.ListsChangedAt()
	if changed == 0 {
		return nil
	}
	over := changed + stillness(w.All())
	if began >= over {
		return nil
	}
	w.releaseClaims()
	return cmp.Or(clock.Sleep(ctx, over-clock.Now()), errHandover)
}
