// Package highreadtest runs memcached servers for tests, and breaks them on
// request.
//
// [New] starts a [Fleet] of two alpha and two beta servers and returns a client
// for it:
//
//	fleet, client := highreadtest.New(t)
//	fleet.Copies("key")[0].Kill()      // the server dies, for everyone
//	client.BlackHole(fleet.Beta()...)  // only this client loses beta
//
// A fault is either of a [Server], which every client sees, or of the link
// between one [Client] and a server, which no other does.
//
// The servers listen on loopback. By default they run in this process and
// behave like memcached 1.6.18, so nothing needs installing. [Real] and
// [RealIfInstalled] run memcached itself. [InMemory] does without sockets, so
// that a test can run in the virtual time of [testing/synctest].
//
// # Failures of the harness
//
// Methods return no error, so that a drill reads as a list of events. If the
// harness cannot do what it was asked, it returns a zero value and reports why:
// with t.Errorf under [New], and from [Fleet.Close] under [Start]. It never
// panics. All methods are safe for concurrent use, and repeating a fault or its
// cure is harmless.
package highreadtest
