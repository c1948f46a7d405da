// Package race lets a test do less under the race detector, which makes it ten times slower.
package race

import "testing"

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
