// Package gocache runs eko/gocache's memcache store over package gomemcache. It is
// a module of its own, so that users do not inherit that library.
package gocache
