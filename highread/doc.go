// Package highread is a memcached client for read-heavy services.
//
// It treats two clusters, alpha and beta, as one cache. Each key lives on two
// servers of each. Writes go to all four copies, reads rotate over them, and a
// failing server is marked down for escalating periods. A server that missed
// writes is not believed about those keys when it comes back, by this client or
// by any other.
//
//	client, err := highread.New(highread.Config{
//		Alpha: []string{"10.0.1.1", "10.0.1.2"},
//		Beta:  []string{"10.0.2.1", "10.0.2.2"},
//	})
//	if err != nil {
//		return err
//	}
//	defer client.Close()
//	page, err := client.Fetch(ctx, "page:home", time.Minute, render)
//
// # Keys, values and TTLs
//
// Any key of 1 byte to 64 KiB works. One that memcached could not take is stored
// under a digest. Values and flags are stored as given, so other clients can
// read them. A TTL of zero means no expiry, one under a second rounds up, and a
// negative one expires the key at once.
//
// # Contexts and byte slices
//
// Every call returns when its context ends. A write that has begun still
// finishes, in order with later writes to its key. The client keeps no slice
// that it is given, and the slices that it returns are the caller's.
//
// # Errors
//
// Match errors with [errors.Is]. A server's failure names its cluster and the
// server. Errors and logs never hold a password or a value.
package highread
