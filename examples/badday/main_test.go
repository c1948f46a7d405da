//go:build go1.25

package main

import (
	"io"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/highread-go/memcache/highread/highreadtest"
)

func TestOnlyGomemcacheSendsReadsToTheDatabaseOrServesOldValues(t *testing.T) {
	for i, e := range events {
		t.Run(e.name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				fleet, _ := highreadtest.New(t, highreadtest.InMemory())
				services, err := play(fleet, e, settings{keys: 80, rate: 100, outage: 4 * time.Second})
				require.NoError(t, err)
				plain, replicated := services[0], services[1]
				assert.Equal(t, plain.reads.Load(), replicated.reads.Load())
				assert.Positive(t, plain.misses.Load()+plain.readErrors.Load())
				assert.Equal(t, i == 1, plain.stale.Load() > 0, "only a zone returns with old values")
				assert.Zero(t, replicated.misses.Load()+replicated.readErrors.Load())
				assert.Zero(t, replicated.lasting.Load(), "another instance has a second to learn of a missed write")
				assert.Zero(t, replicated.writeErrors.Load())
			})
		})
	}
}

func TestSettingsThatCannotWorkAreRefused(t *testing.T) {
	assert.ErrorContains(t, run(io.Discard, settings{keys: 100, outage: time.Second}), "-rate")
}
