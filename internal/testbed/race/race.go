// Package race lets a test do less under the race detector, which makes it ten times slower.
package race

import (
	"hash/crc32"
	"testing"
)

// Pick returns one size for an ordinary run, and another for the race detector.
func Pick[T any](ordinary, detected T) T {
	if Enabled {
		return detected
	}
	return ordinary
}

// Skip leaves out a test that means nothing at a smaller size. CI also runs without the detector.
func Skip(t *testing.T) {
	t.Helper()
	if Enabled {
		t.Skip("this is too slow under the race detector")
	}
}

// Sample leaves out all but about one in n of a table's cases, always the same
// ones. It is for cases that run the same code on other data.
func Sample(t *testing.T, n uint32) {
	t.Helper()
	if crc32.ChecksumIEEE([]byte(t.Name()))%n != 0 {
		Skip(t)
	}
}
