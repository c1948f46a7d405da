// Package highreadotel reports a client's work as OpenTelemetry metrics and
// spans, following the conventions for database clients.
//
// Call [New] in place of highread.New:
//
//	client, err := highreadotel.New(config, highreadotel.Options{})
//	if err != nil {
//		return err
//	}
//	defer client.Close()
//
// # Calls
//
// Each command on keys makes a client span and a measurement of
// db.client.operation.duration, with db.system.name "memcached", the method's
// name as db.operation.name, and Config.Namespace as db.namespace. The time of
// a Fetch includes its loader's, whose spans are its children.
//
// A failed call has an error.type. ErrMiss, ErrNotStored and ErrConflict are
// answers, not failures. The text of an error is never recorded, since a
// loader's may quote a key; nor are keys, unless [Options] asks for them.
//
// The counter highread.lookups counts each key that is read as a hit, a miss or
// an error. [Options].Domain splits it by kind of key.
//
// # Servers
//
// The metrics named highread.server.* are the client's Health, read at each
// collection without contacting any server. The repository's docs/monitoring.md
// lists every metric and attribute.
package highreadotel
