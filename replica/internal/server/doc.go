// Package server is one memcached as a client sees it: its connections, whether
// it is up, which process its name leads to, and the commands that concern it
// alone. It knows nothing of copies or hints.
package server
