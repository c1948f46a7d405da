package gomemcache_test

import (
	"fmt"
	"log"

	"github.com/bradfitz/gomemcache/memcache"

	"github.com/highread-go/memcache/highread"
	"github.com/highread-go/memcache/highread/gomemcache"
	"github.com/highread-go/memcache/highread/highreadtest"
)

// The whole move, as docs/migrating.md describes it.
func Example() {
	fleet, err := highreadtest.Start() // stands in for your servers
	check(err)
	defer fleet.Close()

	// Today: the service uses gomemcache, through the interface.
	var oldServers memcache.ServerList
	check(oldServers.SetServers(fleet.AddServer().Addr()))
	old := memcache.NewFromSelector(&oldServers)
	defer old.Close()
	var cache gomemcache.Cache = old
	check(cache.Set(&memcache.Item{Key: "greeting", Value: []byte("hello")}))

	// The first deploy wraps both clients.
	client, err := highread.New(fleet.Config())
	check(err)
	defer client.Close()
	migration, err := gomemcache.NewMigration(gomemcache.MigrationConfig{
		Old: old, OldServers: &oldServers, New: client, Stage: gomemcache.OldOnly,
	})
	check(err)
	defer migration.Close()
	cache = migration

	// Every process reaches one stage before any goes on to the next.
	for _, stage := range []gomemcache.Stage{gomemcache.WriteBoth, gomemcache.ReadNew, gomemcache.NewOnly} {
		check(migration.SetStage(stage))
		item, err := cache.Get("greeting")
		check(err)
		fmt.Printf("%s: %s\n", stage, item.Value)
	}
	fmt.Printf("%+v\n", migration.Counts())

	// The last deploy drops the old client.
	cache = gomemcache.New(client)
	item, err := cache.Get("greeting")
	check(err)
	fmt.Printf("adapter: %s\n", item.Value)

	// Output:
	// write-both: hello
	// read-new: hello
	// new-only: hello
	// {NewHits:1 OldHits:2 Misses:0 Guesses:0}
	// adapter: hello
}

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}
