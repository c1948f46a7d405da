package write

import (
	"errors"
	"fmt"
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/highread-go/memcache/cluster"
	"github.com/highread-go/memcache/internal/meta"
	"github.com/highread-go/memcache/internal/model"
	"github.com/highread-go/memcache/internal/pipe"
	"github.com/highread-go/memcache/replica/internal/env"
	"github.com/highread-go/memcache/replica/internal/hint"
	"github.com/highread-go/memcache/replica/internal/layout"
	"github.com/highread-go/memcache/replica/internal/server"
)

// rollOf returns a roll with a copy in each role. All are live but the parked, and none is ever dialled.
func rollOf(roles ...model.Role) roll {
	var members []model.Member
	for i, role := range roles {
		members = append(members, model.Member{Server: cluster.Server{Name: fmt.Sprint(i)}, ID: cluster.ID{Number: i}, Role: role})
	}
	e := env.New(model.Options{})
	l := new(layout.Layout).Next(members, "", func(m model.Member) *server.Server { return server.New(e, m, nil) })
	var r roll
	r.N = copy(r.At[:], l.Members)
	r.live = r.Usable()
	return r
}

func fourActive() roll { return rollOf(model.Active, model.Active, model.Active, model.Active) }

var answered = &pipe.Call{Reply: meta.Reply{Status: meta.OK}}

func TestACopyThatFailsDropsOutOnce(t *testing.T) {
	r := fourActive()
	calls := layout.Calls{answered, {Err: pipe.ErrTimeout}, nil, {Reply: meta.Reply{Status: meta.NotFound}}}
	assert.ErrorIs(t, r.dropFailed(&calls), errDropped)
	assert.NoError(t, r.dropFailed(&calls), "or the write would start again for ever")
	var rest []int
	for i := range r.each(0b0111) {
		rest = append(rest, i)
	}
	assert.Equal(t, []int{0, 2}, rest)
}

func TestWhatBecameOfARequestDecidesTheDoubt(t *testing.T) {
	r := fourActive()
	calls := layout.Calls{
		answered,
		{Err: pipe.ErrBusy, Fate: pipe.NotSent},
		{Err: pipe.ErrBroken, Fate: pipe.Sent},
		{Err: pipe.ErrTimeout, Fate: pipe.Lingering},
	}
	r.noteChanges(&calls)
	assert.ErrorIs(t, r.dropFailed(&calls), errDropped)
	assert.Equal(t, layout.Mask(0b1101), r.touched)
	assert.Equal(t, []hint.Doubt{hint.None, hint.Missed, hint.Missed, hint.Void}, []hint.Doubt{r.doubt(0), r.doubt(1), r.doubt(2), r.doubt(3)})

	r.emptied, r.live = 0b0010, 0b1001
	assert.Equal(t, hint.None, r.doubt(1), "a copy that holds nothing is not wrong")
	assert.Equal(t, hint.Void, r.doubt(3), "a request that may yet land outweighs a later success")
}

func TestACopyIsHintedAgainOnlyIfItsDoubtHasGrown(t *testing.T) {
	r := rollOf(model.Active, model.Parked, model.Parked)
	assert.Equal(t, layout.Mask(0b110), r.unhinted())
	r.hinted[1], r.hinted[2] = hint.Missed, hint.Void
	assert.Zero(t, r.unhinted())
	r.lingering = 0b110
	assert.Equal(t, layout.Mask(0b010), r.unhinted())
}

func TestOnlyALostConnectionToAServerThatIsUpGetsASecondChance(t *testing.T) {
	r, broken := rollOf(model.Active, model.Active, model.Parked), fmt.Errorf("%w: reset", pipe.ErrBroken)
	calls := layout.Calls{{Err: broken}, {Err: pipe.ErrTimeout}}
	r.failures[2] = broken
	for _, want := range []layout.Mask{0b001, 0} {
		assert.ErrorIs(t, r.dropFailed(&calls), errDropped)
		r.revive()
		assert.Equal(t, want, r.live)
	}
}

func TestTheOutcomeNamesEachMissedCopyAndWhy(t *testing.T) {
	r, cause := rollOf(model.Active, model.Active), errors.New("no luck")
	missed, causes := r.outcome()
	assert.Empty(t, missed)
	assert.NoError(t, causes)

	r = rollOf(model.Active, model.Active, model.Parked)
	assert.ErrorIs(t, r.drop(0, cause), errDropped)
	missed, causes = r.outcome()
	assert.Equal(t, []cluster.ID{r.At[0].ID(), r.At[2].ID()}, missed)
	assert.ErrorIs(t, causes, cause)
	assert.ErrorContains(t, causes, r.At[2].DownError().Error())
}
