// Package operations holds drills of the runbook in docs/operations.md. They
// run on real memcached, or in memory if it is not installed.
package operations
