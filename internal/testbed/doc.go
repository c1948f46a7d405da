// Package testbed is the folder for what stands in for production in tests:
// servers, networks and processes. The client imports none of it.
package testbed
