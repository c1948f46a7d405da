// Package sweep is work on whole servers that an operator asks for: Check, Warm,
// Flush and the admin commands.
package sweep
