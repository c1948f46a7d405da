package otel_test

import (
	"log/slog"
	"os/exec"
	"testing"

	"github.com/bradfitz/gomemcache/memcache"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.opentelemetry.io/otel/attribute"
	sdkmetric "go.opentelemetry.io/otel/sdk/metric"
	"go.opentelemetry.io/otel/sdk/metric/metricdata"

	"github.com/highread-go/memcache/highread"
	"github.com/highread-go/memcache/highread/gomemcache"
	"github.com/highread-go/memcache/highread/gomemcache/migrationotel"
	"github.com/highread-go/memcache/highread/highreadtest"
)

func TestAMigrationReportsItsStageAndWhoAnswered(t *testing.T) {
	t.Parallel()
	fleet, client := highreadtest.New(t, highreadtest.Configure(func(c *highread.Config) { c.Timeout = patience }))
	old := memcache.New(fleet.AddServer().Addr())
	old.Timeout = patience
	m, err := gomemcache.NewMigration(gomemcache.MigrationConfig{
		Old: old, New: client.Client, Stage: gomemcache.WriteBoth, Logger: slog.New(slog.DiscardHandler),
	})
	require.NoError(t, err)
	defer m.Close()
	r := &rig{t: t, reader: sdkmetric.NewManualReader()}
	registration, err := migrationotel.Observe(m, sdkmetric.NewMeterProvider(sdkmetric.WithReader(r.reader)), attribute.String("cache", "shop"))
	require.NoError(t, err)

	const stage, reads = "highread.migration.stage", "highread.migration.reads"
	assert.EqualValues(t, 1, r.sum(stage, "highread.stage=write-both", "cache=shop"))
	assert.Len(t, r.collect()[reads].Data.(metricdata.Sum[int64]).DataPoints, 3, "every series is there before its first event")

	require.NoError(t, old.Set(&memcache.Item{Key: "k", Value: []byte("x")}))
	require.NoError(t, m.SetStage(gomemcache.ReadNew))
	for range 3 {
		_, err := m.GetMulti([]string{"k", "absent"})
		require.NoError(t, err)
	}
	assert.EqualValues(t, 1, r.sum(stage))
	assert.EqualValues(t, 1, r.sum(stage, "highread.stage=read-new"))
	for side, want := range map[string]int{"old": 1, "new": 2, "none": 3} {
		assert.EqualValues(t, want, r.sum(reads, "highread.side="+side, "cache=shop"), side)
	}
	assert.EqualValues(t, 1, r.sum("highread.migration.guesses"))

	require.NoError(t, registration.Unregister())
	assert.Zero(t, r.sum(stage))

	_, err = migrationotel.Observe(nil, nil)
	require.ErrorContains(t, err, "the migration is nil")
}

func TestTelemetryAndGomemcacheDoNotImportEachOther(t *testing.T) {
	t.Parallel()
	for name, unwanted := range map[string]string{"highreadotel": "bradfitz", "gomemcache": "opentelemetry"} {
		out, err := exec.CommandContext(t.Context(), "go", "list", "-deps", "github.com/highread-go/memcache/highread/"+name).Output()
		require.NoError(t, err)
		assert.NotContains(t, string(out), unwanted, name)
	}
}
