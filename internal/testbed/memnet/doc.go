// Package memnet is a network of named hosts in memory, with connections that
// behave like TCP's.
//
// It starts no lasting goroutine and blocks only in ways that testing/synctest
// calls durable, so in a bubble its delays pass in virtual time. Make the
// Network in the bubble that uses it. It works outside one too.
//
// As with TCP, a link that drops packets loses no bytes. They wait in the sender
// until the link heals, even after Close, unless SetLinger(0) discards them.
// Bytes that have left the sender are read even if a reset follows them.
package memnet
