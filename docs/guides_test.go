//go:build go1.25

package docs_test

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/highread-go/memcache/highread"
	"github.com/highread-go/memcache/highread/highreadtest"
	"github.com/highread-go/memcache/highread/hotcache"
)

// guide runs a page's code in virtual time.
func guide(t *testing.T, run func(t *testing.T, fleet *highreadtest.Fleet, client *highread.Client) error) {
	synctest.Test(t, func(t *testing.T) {
		fleet, client := highreadtest.New(t, highreadtest.InMemory())
		require.NoError(t, run(t, fleet, client.Client))
	})
}

type User struct{ Name string }

// database has one user.
type database struct {
	user    User
	queries int
}

func (db *database) User(context.Context, int) (User, error) {
	db.queries++
	return db.user, nil
}

func (db *database) Users(_ context.Context, keys []string) (map[string]User, error) {
	db.queries += len(keys)
	return nil, nil
}

func (db *database) Rename(_ context.Context, _ int, name string) error {
	db.user.Name = name
	return nil
}

func TestCachingAQuery(t *testing.T) {
	guide(t, func(t *testing.T, fleet *highreadtest.Fleet, client *highread.Client) error {
		ctx, db := t.Context(), &database{user: User{"Ada"}}
		users := highread.NewView(client, highread.JSON[User]())
		user, err := users.Fetch(ctx, "user:7", time.Hour, func(ctx context.Context) (User, error) {
			ctx, cancel := context.WithTimeout(ctx, 5*time.Second)
			defer cancel()
			return db.User(ctx, 7)
		})
		require.NoError(t, err)
		assert.Equal(t, "Ada", user.Name)

		if err := db.Rename(ctx, 7, "Grace"); err != nil {
			return err
		}
		_, err = client.Delete(ctx, "user:7") // if this fails, the old value may still be read
		require.NoError(t, err)

		loadUser := func(ctx context.Context) (User, error) { return db.User(ctx, 7) }
		user, err = users.Fetch(ctx, "user:7", time.Hour, loadUser,
			highread.RefreshEarly(time.Minute), // reload in the background, in the value's last minute
			highread.Jitter(0.1),               // so that keys stored together do not expire together
			highread.CacheMisses(time.Minute),  // remember it if the loader returns highread.ErrMiss
		)
		require.NoError(t, err)
		assert.Equal(t, "Grace", user.Name)

		keys := []string{"user:7", "user:8"}
		found, err := users.FetchMulti(ctx, keys, time.Hour, func(ctx context.Context, missing []string) (map[string]User, error) {
			return db.Users(ctx, missing)
		})
		require.NoError(t, err)
		assert.Equal(t, map[string]User{"user:7": user}, found)
		assert.Equal(t, 3, db.queries, "user 7 twice, and user 8")

		config := fleet.Config()
		config.Local, err = hotcache.New(hotcache.Config{MaxBytes: 32 << 20, MaxAge: time.Second}) // the defaults
		assert.NotNil(t, config.Local)
		return err
	})
}

func logIn(ctx context.Context, client *highread.Client, user string) (id string, err error) {
	id = rand.Text() // from crypto/rand
	return id, client.Set(ctx, "session:"+id, []byte(user), 30*time.Minute)
}

// whoIs also gives the session another half hour.
func whoIs(ctx context.Context, client *highread.Client, id string) (string, error) {
	user, err := client.GetAndTouch(ctx, "session:"+id, 30*time.Minute)
	return string(user), err
}

func logOut(ctx context.Context, client *highread.Client, id string) error {
	_, err := client.Delete(ctx, "session:"+id)
	return err
}

func TestSessions(t *testing.T) {
	guide(t, func(t *testing.T, fleet *highreadtest.Fleet, client *highread.Client) error {
		id, err := logIn(t.Context(), client, "ada")
		require.NoError(t, err)
		fleet.Copies("session:" + id)[0].Kill()
		for range 3 {
			time.Sleep(20 * time.Minute)
			user, err := whoIs(t.Context(), client, id)
			require.NoError(t, err)
			assert.Equal(t, "ada", user)
		}
		require.NoError(t, logOut(t.Context(), client, id))
		_, err = whoIs(t.Context(), client, id)
		assert.ErrorIs(t, err, highread.ErrMiss)
		return nil
	})
}

func allow(ctx context.Context, client *highread.Client, user string, perMinute uint64) bool {
	key := fmt.Sprint("rate:", user, ":", time.Now().Unix()/60)
	count, err := client.Increment(ctx, key, 1, highread.Initial(1, 2*time.Minute))
	return err != nil || count <= perMinute // if the cache fails, let the request through
}

func TestTheRateLimiter(t *testing.T) {
	guide(t, func(t *testing.T, fleet *highreadtest.Fleet, client *highread.Client) error {
		allowed := 0
		for _, server := range fleet.Servers()[:3] {
			server.Kill()
			time.Sleep(time.Second)
			for range 2 {
				if allow(t.Context(), client, "ada", 3) {
					allowed++
				}
			}
		}
		assert.Equal(t, 3, allowed)
		time.Sleep(time.Minute)
		assert.True(t, allow(t.Context(), client, "ada", 3))
		return nil
	})
}

// tryLock returns highread.ErrNotStored if the lock is taken.
func tryLock(ctx context.Context, client *highread.Client, name string, ttl time.Duration) (unlock func() error, err error) {
	key, owner := "lock:"+name, rand.Text()
	if err := client.Add(ctx, key, []byte(owner), ttl); err != nil {
		return nil, err
	}
	return func() error {
		item, err := client.GetItem(ctx, key, highread.WithToken())
		if err != nil {
			return err
		} else if string(item.Value) != owner {
			return errors.New("the lock has passed to someone else")
		}
		return client.CompareAndDelete(ctx, key, item.Token)
	}, nil
}

func TestTheLock(t *testing.T) {
	guide(t, func(t *testing.T, _ *highreadtest.Fleet, client *highread.Client) error {
		unlockLate, err := tryLock(t.Context(), client, "report", time.Minute)
		require.NoError(t, err)
		_, err = tryLock(t.Context(), client, "report", time.Minute)
		require.ErrorIs(t, err, highread.ErrNotStored)

		time.Sleep(time.Minute)
		unlock, err := tryLock(t.Context(), client, "report", time.Minute)
		require.NoError(t, err)
		assert.ErrorContains(t, unlockLate(), "someone else")
		require.NoError(t, unlock())
		_, err = tryLock(t.Context(), client, "backup", time.Hour)
		require.NoError(t, err)
		_, err = tryLock(t.Context(), client, "report", time.Hour)
		return err
	})
}

func TestAValueSurvivesThreeDeadServers(t *testing.T) {
	fleet, client := highreadtest.New(t) // 2+2 servers, closed when the test ends
	require.NoError(t, client.Set(t.Context(), "greeting", []byte("hello"), 0))

	for _, server := range fleet.Copies("greeting")[:3] {
		server.Kill()
	}

	value, err := client.Get(t.Context(), "greeting")
	require.NoError(t, err)
	require.Equal(t, "hello", string(value))
}

func TestASessionExpires(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		_, client := highreadtest.New(t, highreadtest.InMemory())
		require.NoError(t, client.Set(t.Context(), "session", []byte("alice"), time.Hour))

		time.Sleep(time.Hour) // returns at once

		_, err := client.Get(t.Context(), "session")
		require.ErrorIs(t, err, highread.ErrMiss)
	})
}
