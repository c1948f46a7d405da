// Package env is what all the parts of one fleet share: its settings, its
// lifetime, and the goroutines that must end with it.
package env
