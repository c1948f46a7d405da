//go:build go1.25

package docs_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"os"
	"testing"
	"time"

	"github.com/bradfitz/gomemcache/memcache"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/highread-go/memcache/highread"
	"github.com/highread-go/memcache/highread/discovery"
	"github.com/highread-go/memcache/highread/gomemcache"
	"github.com/highread-go/memcache/highread/highreadotel"
	"github.com/highread-go/memcache/highread/highreadtest"
	"github.com/highread-go/memcache/highread/statuspage"
	"github.com/highread-go/memcache/highread/zstdcodec"
)

// This is compiled and not run, because its hosts are made up.
//
//nolint:errcheck // Watch ends only with ctx or the client
var _ = func(ctx context.Context, config highread.Config) (err error) {
	source := discovery.SRV{Name: "_memcache._tcp.alpha.example.com."}
	config.Alpha, err = source.Servers(ctx) // and likewise for beta
	if err != nil {
		return err
	}
	client, err := highread.New(config)
	if err != nil {
		return err
	}
	go discovery.Watch(ctx, client, highread.Alpha, source, discovery.Options{}) // until ctx ends
	return nil
}

// Likewise.
var _ = func() error {
	client, err := highread.New(highread.Config{
		Alpha:     []string{"a1:11211", "a2:11211"},
		Beta:      []string{"b1:11211", "b2:11211"},
		Namespace: "shop:",
		Prefer:    highread.Alpha, // this zone's cluster
		Logger:    slog.Default(),
	})
	if err != nil {
		return err
	}
	defer client.Close() // finishes the writes that it has accepted
	return nil
}

//nolint:ineffassign,staticcheck // the page leaves out the checks of errors
func TestReadingAndWriting(t *testing.T) {
	guide(t, func(t *testing.T, _ *highreadtest.Fleet, client *highread.Client) error {
		ctx := t.Context()
		err := client.Set(ctx, "greeting", []byte("hello"), time.Hour)

		switch value, err := client.Get(ctx, "greeting"); {
		case errors.Is(err, highread.ErrMiss): // it is not there
		case err != nil: // the cache could not say
		default:
			fmt.Println(string(value))
		}

		values, err := client.GetMulti(ctx, []string{"greeting", "absent"}) // leaves out the misses
		existed, err := client.Delete(ctx, "greeting")
		assert.Equal(t, map[string][]byte{"greeting": []byte("hello")}, values)
		assert.True(t, existed)
		return err
	})
}

//nolint:ineffassign,staticcheck,revive // likewise, and it names every parameter
func TestConditionalWrites(t *testing.T) {
	guide(t, func(t *testing.T, _ *highreadtest.Fleet, client *highread.Client) error {
		ctx := t.Context()
		err := client.Add(ctx, "winner", []byte("ada"), time.Hour) // ErrNotStored if it is there
		visits, err := client.Increment(ctx, "visits", 1, highread.Initial(1, time.Hour))

		// Update reads, calls the function and swaps, until that wins.
		err = client.Update(ctx, "winner", time.Hour, func(old []byte, found bool) ([]byte, error) {
			return bytes.ToUpper(old), nil
		})

		item, err := client.GetItem(ctx, "winner", highread.WithToken())
		err = client.CompareAndSwap(ctx, "winner", []byte("grace"), time.Hour, item.Token) // ErrConflict if it has changed
		assert.EqualValues(t, 1, visits)
		assert.Equal(t, "ADA", string(item.Value))
		return err
	})
}

func TestValues(t *testing.T) {
	type Page struct{ Title string }
	guide(t, func(t *testing.T, _ *highreadtest.Fleet, client *highread.Client) error {
		ctx := t.Context()
		codec, err := zstdcodec.New(highread.JSON[Page](), zstdcodec.Config{}) // make it once
		if err != nil {
			return err
		}
		pages := highread.NewView(client, codec)
		err = pages.Set(ctx, "page:home", Page{Title: "Home"}, time.Hour)
		require.NoError(t, err)
		page, err := pages.Get(ctx, "page:home")
		assert.Equal(t, "Home", page.Title)
		return err
	})
}

func TestMonitoring(t *testing.T) {
	guide(t, func(t *testing.T, fleet *highreadtest.Fleet, _ *highread.Client) error {
		config, debugMux := fleet.Config(), http.NewServeMux()
		client, err := highreadotel.New(config, highreadotel.Options{}) // in place of highread.New
		if err != nil {
			return err
		}
		defer client.Close()
		debugMux.Handle("/debug/highread", statuspage.Handler(client.Client))
		page := httptest.NewRecorder()
		debugMux.ServeHTTP(page, httptest.NewRequest("GET", "/debug/highread?format=json", nil))
		assert.Contains(t, page.Body.String(), `"state":"healthy"`)
		return nil
	})
}

func TestStartingAMigration(t *testing.T) {
	t.Setenv("CACHE_STAGE", "old-only")
	fleet, tested := highreadtest.New(t, highreadtest.Configure(func(c *highread.Config) { c.Timeout = time.Minute }))
	client, oldAddresses := tested.Client, []string{fleet.AddServer().Addr()}
	require.NoError(t, func() error {
		var oldServers memcache.ServerList
		if err := oldServers.SetServers(oldAddresses...); err != nil {
			return err
		}
		cache, err := gomemcache.NewMigration(gomemcache.MigrationConfig{
			Old:        memcache.NewFromSelector(&oldServers),
			OldServers: &oldServers,
			New:        client,                                     // from highread.New
			Stage:      gomemcache.Stage(os.Getenv("CACHE_STAGE")), // "old-only" at first
		})
		require.NoError(t, err)
		assert.Equal(t, gomemcache.OldOnly, cache.Stage())
		return cache.Close()
	}())
}
