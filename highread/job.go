package highread

import (
	"context"

	"github.com/highread-go/memcache/internal/keys"
	"github.com/highread-go/memcache/internal/meta"
	"github.com/highread-go/memcache/internal/model"
	"github.com/highread-go/memcache/replica"
)

// A job is work on one key that takes its turn with the client's other writes to that key.
type job interface {
	base() *ticket
	// data returns the edit that holds the caller's value, or nil.
	data() *model.Edit
	runOn(*replica.Fleet) (model.Outcome, error)
}

// A ticket is what every job has: whose it is, and how it ended.
type ticket struct {
	op, userKey string
	key         keys.Key
	async       bool

	ctx      context.Context
	share    share
	absorbed []*ticket // earlier jobs that this one stands in for
	done     chan struct{}
	out      model.Outcome
	err      error
}

func (t *ticket) base() *ticket { return t }

func (*ticket) data() *model.Edit { return nil }

// setJob is a Set or a Delete.
type setJob struct {
	ticket
	edit model.Edit
}

func (j *setJob) data() *model.Edit { return &j.edit }

func (j *setJob) runOn(f *replica.Fleet) (model.Outcome, error) { return f.Set(j.key, &j.edit) }

// changeJob is a conditional write.
type changeJob struct {
	ticket
	edit   model.Edit // for change to use
	change model.Change
	gutter bool
}

// editIf returns the job that makes an edit if check accepts the leader's item.
func editIf(edit model.Edit, check func(current *model.Item) error) *changeJob {
	j := &changeJob{edit: edit}
	j.change.Decide = func(current model.Item) (model.Edit, error) { return j.edit, check(&current) }
	return j
}

func (j *changeJob) data() *model.Edit { return &j.edit }

func (j *changeJob) runOn(f *replica.Fleet) (model.Outcome, error) {
	return f.Modify(j.ctx, j.key, &j.change)
}

// touchJob sets a key's expiry.
type touchJob struct {
	ticket
	expiry meta.Expiry
}

func (j *touchJob) runOn(f *replica.Fleet) (model.Outcome, error) { return f.Touch(j.key, j.expiry) }

// leadJob reads a key's leader.
type leadJob struct {
	ticket
	gutter bool
}

func (j *leadJob) runOn(f *replica.Fleet) (model.Outcome, error) {
	it, err := f.Lead(j.ctx, j.key)
	return model.Outcome{Item: it}, err
}

func writes(j job) bool {
	_, reads := j.(*leadJob)
	return !reads
}

// absorbs lets a Set stand in for the one waiting before it, which it would
// overwrite at once. A hot key thus takes any number of Sets per turn.
func absorbs(j, last job) bool {
	later, ok := j.(*setJob)
	earlier, both := last.(*setJob)
	if !ok || !both || later.edit.Deletes() || earlier.edit.Deletes() {
		return false
	}
	later.absorbed, earlier.absorbed = earlier.absorbed, nil
	later.absorbed = append(later.absorbed, &earlier.ticket)
	return true
}
