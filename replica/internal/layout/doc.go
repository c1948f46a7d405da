// Package layout says which servers a fleet has, what each is used for, and
// which of them hold the copies of a key.
package layout
