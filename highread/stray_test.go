//go:build go1.25

package highread_test

import (
	"context"
	"fmt"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/highread-go/memcache/highread"
	"github.com/highread-go/memcache/highread/highreadtest"
	"github.com/highread-go/memcache/internal/testbed/race"
)

func TestAFallbackClusterThatAnotherClientFilledIsReported(t *testing.T) {
	t.Parallel()
	ctx := context.Background()
	for name, read := range map[string]func(c *highread.Client, key string){
		"Get":      func(c *highread.Client, key string) { _, _ = c.Get(ctx, key) },
		"GetItem":  func(c *highread.Client, key string) { _, _ = c.GetItem(ctx, key) },
		"GetMulti": func(c *highread.Client, key string) { _, _ = c.GetMulti(ctx, []string{"ours", key}) },
		"FetchMulti": func(c *highread.Client, key string) {
			_, _ = c.FetchMulti(ctx, []string{key}, 0, func(context.Context, []string) (map[string][]byte, error) { return nil, nil })
		},
	} {
		for _, foreign := range []bool{false, true} {
			t.Run(fmt.Sprint(name, foreign), func(t *testing.T) {
				if name != "GetMulti" || !foreign {
					race.Skip(t)
				}
				synctest.Test(t, func(t *testing.T) {
					var log coreLog
					fleet, client := highreadtest.New(t, highreadtest.InMemory(), highreadtest.Servers(8, 2), highreadtest.Configure(func(c *highread.Config) {
						c.Namespace, c.Logger = "app:", log.logger()
					}))
					require.NoError(t, client.SetClusterType(highread.Alpha, highread.ClusterFallback))
					require.NoError(t, client.Set(t.Context(), "ours", []byte("x"), 0))
					dials := 0
					for i := range 60 {
						if foreign {
							fleet.Alpha()[i%8].Command(fmt.Sprintf("set app:k%d 0 0 1\r\nx", i))
						}
						if i == 40 {
							dials = client.Dials()
						}
						read(client.Client, fmt.Sprint("k", i))
						time.Sleep(time.Second)
					}
					assert.Equal(t, map[bool]int{true: 1}[foreign], strings.Count(log.String(), "a fallback cluster holds keys"))
					// A search dials six servers. Checking the servers' names takes about one dial a second.
					assert.Less(t, client.Dials()-dials, 3*20, "the searches must end")
				})
			})
		}
	}
}
