package gomemcache

import (
	"fmt"
	"slices"
)

// Stage is a step of a [Migration]. Its values are words, so that one can come
// straight from a flag or a variable.
type Stage string

// The stages, in order. Processes in neighbouring stages may run side by side, so
// let every process reach one stage before any goes on to the next, or back.
const (
	// OldOnly reads and stores in old, which decides counters and CAS. A write
	// also deletes its key from new.
	OldOnly Stage = "old-only"
	// WriteBoth reads old and stores in both. Old decides counters and CAS.
	WriteBoth Stage = "write-both"
	// ReadNew reads new, fills it from old on a miss, and stores in both. Old
	// decides counters and CAS, unless only new has the key.
	ReadNew Stage = "read-new"
	// NewOnly reads and stores in new, which decides counters and CAS. A write
	// also deletes its key from old.
	NewOnly Stage = "new-only"
)

var stages = []Stage{OldOnly, WriteBoth, ReadNew, NewOnly}

func (s Stage) check() error {
	if !slices.Contains(stages, s) {
		return fmt.Errorf("gomemcache: the stage must be one of %q, got %q", stages, s)
	}
	return nil
}

// Stage returns the present stage.
func (m *Migration) Stage() Stage { return *m.stage.Load() }

// SetStage moves one stage forward or back, and refuses to skip one. Calls that
// are under way finish in the stage in which they began.
func (m *Migration) SetStage(stage Stage) error {
	if err := stage.check(); err != nil {
		return err
	}
	for {
		from := m.stage.Load()
		if step := slices.Index(stages, stage) - slices.Index(stages, *from); step < -1 || step > 1 {
			return fmt.Errorf("gomemcache: cannot go from %s to %s: move one stage at a time", *from, stage)
		} else if m.stage.CompareAndSwap(from, &stage) {
			return nil
		}
	}
}
