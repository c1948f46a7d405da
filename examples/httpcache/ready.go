package main

import (
	"errors"
	"fmt"
	"net/http"

	"github.com/highread-go/memcache/highread"
)

// readiness answers 200 while the cache can be read and 503 otherwise, and
// lists the servers. One dead server must not fail it: that would take every
// instance of the service out at once, over a fault that costs callers nothing.
func readiness(client *highread.Client) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		// Health alone would not do, as it calls a server up that has not been tried.
		_, err := client.Get(r.Context(), "ready")
		w.Header().Set("Content-Type", "text/plain; charset=utf-8")
		if err == nil || errors.Is(err, highread.ErrMiss) {
			fmt.Fprintln(w, "ready")
		} else {
			w.WriteHeader(http.StatusServiceUnavailable)
			fmt.Fprintln(w, "not ready")
		}
		for _, h := range client.Health() {
			state := "down"
			if h.Up {
				state = "up"
			}
			fmt.Fprintf(w, "%s: %s\n", h.Server, state)
		}
	}
}
