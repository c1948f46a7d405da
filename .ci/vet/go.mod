module github.com/highread-go/memcache/ci/vet

go 1.26.0

// The version that the linter has, so that both are compiled at once.
require golang.org/x/tools v0.52.0

require (
	golang.org/x/mod v0.42.0 // indirect
	golang.org/x/sync v0.24.0 // indirect
)
