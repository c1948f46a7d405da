module github.com/highread-go/memcache

go 1.24.0

// Every user inherits these, so each is the oldest version that is known to
// work. Code that needs more belongs in a module of its own.
require (
	github.com/alecthomas/kong v1.6.0
	github.com/anishathalye/porcupine v1.0.0
	github.com/bradfitz/gomemcache v0.0.0-20250403215159-8d39553ac7cf
	github.com/cenkalti/backoff/v4 v4.1.3
	github.com/cespare/xxhash/v2 v2.1.2
	github.com/klauspost/compress v1.17.5
	github.com/maypok86/otter/v2 v2.3.0
	github.com/stretchr/testify v1.11.1
	go.opentelemetry.io/otel v1.20.0
	go.opentelemetry.io/otel/metric v1.20.0
	go.opentelemetry.io/otel/trace v1.20.0
	go.uber.org/goleak v1.3.0
	go.uber.org/multierr v1.10.0
	golang.org/x/sync v0.7.0
	golang.org/x/term v0.1.0
	golang.org/x/time v0.1.0
)

require (
	github.com/davecgh/go-spew v1.1.1 // indirect
	github.com/go-logr/logr v1.3.0 // indirect
	github.com/go-logr/stdr v1.2.2 // indirect
	github.com/kr/text v0.2.0 // indirect
	github.com/pmezard/go-difflib v1.0.0 // indirect
	golang.org/x/sys v0.1.0 // indirect
	gopkg.in/yaml.v3 v3.0.1 // indirect
)
