// Package discovery keeps a client's clusters in step with server lists that
// are published elsewhere.
//
// A [Source] gives one cluster's list: [DNS] from A or AAAA records, [SRV] from
// SRV records, and [ConfigEndpoint] from a managed service's "config get
// cluster". Ask it once for the first list, and let [Watch] do the rest:
//
//	source := discovery.SRV{Name: "_memcache._tcp.alpha.example.com."}
//	alpha, err := source.Servers(ctx)
//	...
//	client, err := highread.New(highread.Config{Alpha: alpha, Beta: beta})
//	...
//	go discovery.Watch(ctx, client, highread.Alpha, source, discovery.Options{})
//
// Clients do not see a new list at the same moment. Until all have switched
// they disagree on where some keys live, and one may read a value that another
// has overwritten. The promises across clients hold again once all have switched.
package discovery
