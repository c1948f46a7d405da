// Httpcache is an HTTP service that keeps a slow product catalog in highread.
//
//	go -C examples/httpcache run .
//	curl 127.0.0.1:8080/products/7   # slow once, then cached
//	curl 127.0.0.1:8080/ready
//	curl 127.0.0.1:8080/metrics
//	curl 127.0.0.1:8080/debug/highread   # the status page
//
// It starts four servers of its own, unless -alpha or -beta lists some.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"os"
	"os/signal"
	"syscall"
	"time"

	"github.com/highread-go/memcache/highread"
	"github.com/highread-go/memcache/highread/highreadtest"
)

type settings struct {
	listen, alpha, beta string
	delay               time.Duration
}

func main() {
	var s settings
	flag.StringVar(&s.listen, "listen", "127.0.0.1:8080", "the `address` to serve HTTP on")
	flag.StringVar(&s.alpha, "alpha", "", "alpha's `servers`, with commas between them")
	flag.StringVar(&s.beta, "beta", "", "beta's `servers`, with commas between them")
	flag.DurationVar(&s.delay, "delay", 300*time.Millisecond, "how long the catalog takes to answer")
	flag.Parse()

	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	context.AfterFunc(ctx, stop) // a second signal ends the process at once
	listener, err := net.Listen("tcp", s.listen)
	if err == nil {
		err = run(ctx, listener, s, slog.Default())
	}
	if err != nil {
		fmt.Fprintln(os.Stderr, "httpcache:", err)
		os.Exit(1)
	}
}

// run serves until ctx ends. It then finishes the requests in progress, closes
// the client, and last stops any servers of its own.
func run(ctx context.Context, listener net.Listener, s settings, log *slog.Logger) (err error) {
	defer listener.Close()
	config := highread.Config{Alpha: []string{s.alpha}, Beta: []string{s.beta}}
	if s.alpha == "" && s.beta == "" {
		fleet, startErr := highreadtest.Start()
		if startErr != nil {
			return startErr
		}
		defer func() { err = errors.Join(err, fleet.Close()) }()
		config = fleet.Config()
		log.Info("started in-process servers", "alpha", config.Alpha, "beta", config.Beta)
	}
	service, err := newService(config, &catalog{delay: s.delay}, log)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, service.close()) }()

	server := &http.Server{Handler: service.routes(), ReadHeaderTimeout: 5 * time.Second}
	failed := make(chan error, 1)
	go func() { failed <- server.Serve(listener) }()
	log.Info("listening", "try", "http://"+listener.Addr().String()+"/products/7")
	select {
	case err := <-failed:
		return err
	case <-ctx.Done():
	}
	grace, cancel := context.WithTimeout(context.WithoutCancel(ctx), 10*time.Second)
	defer cancel()
	return server.Shutdown(grace)
}
