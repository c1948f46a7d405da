// Package statuspage serves a page that shows a client's servers, and says what
// to do about any that are failing.
//
//	mux.Handle("/debug/highread", statuspage.Handler(client))
//
// The page needs no script and no other file. It shows no key and no value, but
// it does show the servers' addresses and errors, so mount it where you would
// mount pprof, and not in public.
package statuspage

import (
	"bytes"
	"context"
	_ "embed"
	"encoding/json"
	"errors"
	"html/template"
	"net/http"
	"strings"
	"time"

	"github.com/highread-go/memcache/highread"
)

// patience bounds the wait for the servers' statistics, whatever the client's timeout.
const patience = 2 * time.Second

//go:embed page.html
var pageText string

// Handler returns the status page of client. It answers in JSON if the query has
// format=json or the request accepts application/json. The status code is 200
// whatever the servers' state.
//
// Each request asks every server that is up for its statistics. Like any call,
// that keeps the client in use, but the page itself has no way to change anything.
func Handler(client *highread.Client) http.Handler {
	page := template.Must(template.New("page").Funcs(template.FuncMap{"age": age, "size": size}).Parse(pageText))
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.Method != http.MethodGet && r.Method != http.MethodHead {
			w.Header().Set("Allow", "GET, HEAD")
			http.Error(w, "the status page can only be read", http.StatusMethodNotAllowed)
			return
		}
		now, err := look(r.Context(), client)
		if err != nil {
			http.Error(w, err.Error(), http.StatusServiceUnavailable)
			return
		}
		var body bytes.Buffer
		contentType := "text/html; charset=utf-8"
		if r.URL.Query().Get("format") == "json" || strings.Contains(r.Header.Get("Accept"), "application/json") {
			contentType, err = "application/json", json.NewEncoder(&body).Encode(now)
		} else {
			err = page.Execute(&body, now)
		}
		if err != nil {
			http.Error(w, err.Error(), http.StatusInternalServerError)
			return
		}
		w.Header().Set("Content-Type", contentType)
		w.Header().Set("Cache-Control", "no-store")
		w.Header().Set("Content-Security-Policy", "default-src 'none'; style-src 'unsafe-inline'")
		w.Header().Set("X-Content-Type-Options", "nosniff")
		_, _ = body.WriteTo(w) // it fails only if the reader has gone
	})
}

// look fails only for a closed client. A server that gives no statistics is shown without them.
func look(ctx context.Context, client *highread.Client) (*report, error) {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	stats, err := client.Stats(ctx)
	if errors.Is(err, highread.ErrClosed) {
		return nil, err
	}
	r := newReport(client.Health(), stats, client.Lists(), time.Now().UTC().Truncate(time.Second))
	r.Client = client.Name()
	return r, nil
}
