package main

import (
	"encoding/json"
	"fmt"
	"strings"
	"testing"

	"github.com/highread-go/memcache/highread/highreadtest"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestEveryResultCanBeJSON(t *testing.T) {
	t.Parallel()
	fleet, _, sh := startFleet(t, highreadtest.RealIfInstalled())
	expect := func(code exitCode, want string, args ...string) {
		t.Helper()
		got := sh.run(t.Context(), append(args, "--json")...)
		assert.Equal(t, code, got.code, "%q: %s", args, got.err)
		assert.JSONEq(t, "["+want+"]", "["+strings.ReplaceAll(strings.TrimSpace(got.out), "\n", ",")+"]", args)
	}
	expect(exitOK, `{"key":"k","stored":true}`, "set", "k", "v", "--flags=7")
	expect(exitOK, `{"key":"k","found":true,"value":"v","bytes":1,"flags":7,"ttl_seconds":0}`, "get", "k")
	expect(exitNo, `{"key":"absent","found":false}`, "get", "absent")
	expect(exitNo, `{"key":"b","stored":false}`, "copy", "absent", "b")
	expect(exitOK, `{"key":"b","stored":true}`, "copy", "k", "b")
	expect(exitOK, `{"key":"b","deleted":true}`, "delete", "b")
	expect(exitNo, `{"key":"b","deleted":false}`, "delete", "b")

	last := fleet.Copies("k")[3]
	last.Command("delete app:k")
	expect(exitNo, fmt.Sprintf(`{"key":"k","missing":[%q],"differing":[],"repaired":false},`, last.Addr())+
		`{"summary":{"keys":1,"missing":1,"differing":0,"repaired":0,"skipped":0,"complete":true}}`, "check")

	got := sh.run(t.Context(), "locate", "k", "--values", "--json")
	assert.Equal(t, exitNo, got.code)
	var located struct {
		Found, Agree bool
		Copies       []map[string]any
	}
	require.NoError(t, json.Unmarshal([]byte(got.out), &located))
	assert.True(t, located.Found && !located.Agree)
	require.Len(t, located.Copies, 4)
	assert.Subset(t, located.Copies[0], map[string]any{"state": "found", "value": "v", "flags": 7.0})
	assert.Subset(t, located.Copies[3], map[string]any{"state": "absent", "addr": last.Addr()})
	assert.NotContains(t, sh.run(t.Context(), "locate", "k", "--json").out, `"value`)

	expect(exitOK, `{"summary":{"keys":1,"missing":1,"differing":0,"repaired":1,"skipped":0,"complete":true}}`, "warm", "--from=alpha")
	expect(exitOK, `{"flushed":true}`, "flush", "--yes")

	expect(exitOK, `{"key_base64":"/w==","stored":true}`, "set", "\xff", "\xfe")
	expect(exitOK, `{"key_base64":"/w==","found":true,"value_base64":"/g==","bytes":1,"flags":0,"ttl_seconds":0}`, "get", "\xff")
	expect(exitOK, `{"key":"k","stored":true}`, "set", "k", "")
	expect(exitOK, `{"key":"k","found":true,"value":"","bytes":0,"flags":0,"ttl_seconds":0}`, "get", "k")

	last.Kill()
	expect(exitFailure, `{"summary":{"keys":2,"missing":0,"differing":0,"repaired":0,"skipped":0,"complete":false}}`, "check")
}

func TestVersionNeedsNoServers(t *testing.T) {
	got := shell{}.run(t.Context(), "--version")
	assert.Equal(t, exitOK, got.code)
	assert.Regexp(t, `^highread \S+ go1\.\S+\n$`, got.out)
	assert.Regexp(t, `^{"version":".+","go":"go1\..+"}\n$`, shell{}.run(t.Context(), "--version", "--json").out)
}
