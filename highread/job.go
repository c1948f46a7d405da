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
	family() family
	runOn(*replica.Fleet) (model.Outcome, error)
}

// A ticket is what every job has: whose it is, and how it ended.
type ticket struct {
	op, userKey string
	key         keys.Key
	async       bool

	ctx   context.Context
	share share
	done  chan struct{} // nil unless the caller waits for another goroutine
	out   model.Outcome
	err   error
}

func (t *ticket) base() *ticket { return t }

func (*ticket) data() *model.Edit { return nil }

// setJob is a Set or a Delete.
type setJob struct {
	ticket
	edit model.Edit
}

func (j *setJob) data() *model.Edit { return &j.edit }

func (*setJob) family() family { return overwrites }

func (j *setJob) runOn(f *replica.Fleet) (model.Outcome, error) { return f.Set(j.key, &j.edit) }

// changeJob is a conditional write.
type changeJob struct {
	ticket
	edit   model.Edit // for change to use
	change model.Change
	gutter bool
	kin    family
	adds   bool // it is refused if the key has a value
}

// editIf returns the job that makes an edit if check accepts the leader's item.
func editIf(edit model.Edit, check func(current model.Item) error) *changeJob {
	j := &changeJob{edit: edit}
	j.change.Decide = func(current model.Item) (model.Edit, error) { return j.edit, check(current) }
	return j
}

// conditional is editIf for a job that can be folded with others, since its caller needs no item back.
func conditional(edit model.Edit, check func(current model.Item) error) *changeJob {
	j := editIf(edit, check)
	j.kin = conditionals
	return j
}

// ifUnchanged is conditional for an edit of the value that has a token.
func ifUnchanged(edit model.Edit, token model.Token) *changeJob {
	j := conditional(edit, func(current model.Item) error {
		if !current.IsValue() {
			return ErrMiss
		} else if current.Token != token {
			return ErrConflict
		}
		return nil
	})
	j.change.Holds = token
	if token.IsDigest() {
		j.kin = alone
	}
	return j
}

func (j *changeJob) data() *model.Edit { return &j.edit }

func (j *changeJob) family() family { return j.kin }

func (j *changeJob) runOn(f *replica.Fleet) (model.Outcome, error) {
	return f.Modify(j.ctx, j.key, &j.change)
}

// touchJob sets a key's expiry.
type touchJob struct {
	ticket
	expiry meta.Expiry
}

func (*touchJob) family() family { return touches }

func (j *touchJob) runOn(f *replica.Fleet) (model.Outcome, error) { return f.Touch(j.key, j.expiry) }

// leadJob reads a key's leader.
type leadJob struct {
	ticket
	gutter bool
}

func (j *leadJob) family() family {
	if j.gutter {
		return gutterLooks
	}
	return looks
}

func (j *leadJob) runOn(f *replica.Fleet) (model.Outcome, error) {
	it, err := f.Lead(j.ctx, j.key)
	return model.Outcome{Item: it}, err
}

func writes(j job) bool {
	_, reads := j.(*leadJob)
	return !reads
}
