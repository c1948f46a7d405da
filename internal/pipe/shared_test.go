//go:build go1.25

package pipe

import (
	"strconv"
	"sync"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestSharedReadsAmongOtherRequestsEachGetTheirOwnReply(t *testing.T) {
	l := watch(t, optionsFor(startServer(t).Addr()))
	for i := 0; i < 10; i += 2 {
		require.True(t, l.do(set(strconv.Itoa(i), "value "+strconv.Itoa(i))).OK())
	}
	var callers sync.WaitGroup
	for caller := range 8 {
		callers.Go(func() {
			for round := range 20 {
				g := groups.Group()
				calls := make([]*Call, 1+round*round) // past the most that one get holds
				for n := range calls {
					g.Share = (n+caller)%7 != 0
					calls[n] = l.Send(g, get(strconv.Itoa(n%10)))
				}
				g.Wait()
				for n, call := range calls {
					want := ""
					if n%2 == 0 {
						want = "value " + strconv.Itoa(n%10)
					}
					assert.NoError(t, call.Err)
					assert.Equal(t, want, string(call.Value))
				}
				g.Release()
			}
		})
	}
	callers.Wait()
	assert.EqualValues(t, 1, l.dials.Load())
}
