//go:build go1.25

package highread_test

import (
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/highread-go/memcache/highread"
	"github.com/highread-go/memcache/highread/highreadtest"
)

func TestAFlushThatReachesTheServersUnevenlyLeavesNoneInDoubt(t *testing.T) {
	for delay := time.Duration(0); delay < 200*time.Millisecond; delay += 14 * time.Millisecond {
		synctest.Test(t, func(t *testing.T) {
			fleet, first := highreadtest.New(t, highreadtest.InMemory(), withNamespace("app:"))
			require.NoError(t, first.Set(t.Context(), "k", nil, 0))
			first.Cut(fleet.Alpha()[1])
			require.NoError(t, first.Flush(t.Context(), highread.WholeServers()))
			require.NoError(t, first.Close())

			second := fleet.NewClient()
			second.Delay(delay / 4)
			second.Delay(delay, fleet.Alpha()[0])
			_, err := second.Version(t.Context())
			require.NoError(t, err)
			time.Sleep(250 * time.Millisecond) // so that its next poll meets the flush
			require.NoError(t, second.Flush(t.Context(), highread.WholeServers()))
			require.NoError(t, second.Close())

			observer := fleet.NewClient(opsReadOnly)
			_, err = observer.Version(t.Context())
			require.NoError(t, err)
			require.False(t, observer.Health()[1].NeedsCleaning, "with a delay of %v", delay)
		})
	}
}
