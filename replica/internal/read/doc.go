// Package read finds a key on one of its copies. It chooses the copy, asks
// another if that one is slow or misses, and does the same for many keys in
// batches. It changes nothing: a lost copy is reported to the [Repairer].
package read
