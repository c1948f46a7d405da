package main

import (
	"context"
	"encoding/json"
	"errors"
	"log/slog"
	"net/http"
	"strconv"
	"time"

	sdkmetric "go.opentelemetry.io/otel/sdk/metric"

	"github.com/highread-go/memcache/highread"
	"github.com/highread-go/memcache/highread/highreadotel"
	"github.com/highread-go/memcache/highread/statuspage"
)

const productPrefix = "product:"

type service struct {
	client   *highreadotel.Client
	products *highread.View[product]
	catalog  *catalog
	meters   *sdkmetric.MeterProvider
	metrics  http.Handler
	log      *slog.Logger
}

func newService(config highread.Config, source *catalog, log *slog.Logger) (*service, error) {
	meters, metrics, err := newMetrics()
	if err != nil {
		return nil, err
	}
	config.Name, config.Namespace, config.Logger = "httpcache", "httpcache:", log
	client, err := highreadotel.New(config, highreadotel.Options{MeterProvider: meters, Domain: domain})
	if err != nil {
		return nil, errors.Join(err, meters.Shutdown(context.Background()))
	}
	products := highread.NewView(client.Client, highread.JSON[product]())
	return &service{client: client, products: products, catalog: source, meters: meters, metrics: metrics, log: log}, nil
}

func (s *service) close() error {
	return errors.Join(s.client.Close(), s.meters.Shutdown(context.Background()))
}

func (s *service) routes() http.Handler {
	mux := http.NewServeMux()
	mux.HandleFunc("GET /products/{id}", s.serveProduct)
	mux.Handle("GET /ready", readiness(s.client.Client))
	mux.Handle("GET /metrics", s.metrics)
	mux.Handle("GET /debug/highread", statuspage.Handler(s.client.Client))
	return mux
}

func (s *service) serveProduct(w http.ResponseWriter, r *http.Request) {
	id, err := strconv.Atoi(r.PathValue("id"))
	if err != nil {
		http.Error(w, "the id must be a number", http.StatusBadRequest)
		return
	}
	switch p, err := s.product(r.Context(), id); {
	case err == nil:
		w.Header().Set("Content-Type", "application/json")
		_ = json.NewEncoder(w).Encode(p) // it fails only if the caller has gone
	case errors.Is(err, highread.ErrMiss):
		http.Error(w, errNoProduct.Error(), http.StatusNotFound)
	default:
		if r.Context().Err() == nil {
			s.log.Error("cannot get a product", "id", id, "error", err)
		}
		http.Error(w, "the catalog is unavailable", http.StatusServiceUnavailable)
	}
}

// product needs no code for a failing cache: Fetch then goes to the catalog.
func (s *service) product(ctx context.Context, id int) (product, error) {
	load := func(ctx context.Context) (product, error) {
		p, err := s.catalog.product(ctx, id)
		if errors.Is(err, errNoProduct) {
			err = highread.ErrMiss // so that CacheMisses remembers it
		}
		return p, err
	}
	return s.products.Fetch(ctx, productPrefix+strconv.Itoa(id), 10*time.Minute, load,
		highread.Jitter(0.1), highread.RefreshEarly(time.Minute), highread.CacheMisses(time.Minute))
}
