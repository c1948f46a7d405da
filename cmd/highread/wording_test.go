package main

import (
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
)

func TestErrorsSayWhatTheUserDidAndNameNoMethodOrField(t *testing.T) {
	t.Parallel()
	fleet, _, sh := startFleet(t)
	for _, s := range fleet.Servers() {
		s.Kill()
	}
	for args, want := range map[string]string{
		"get k":                     "get failed: unavailable: ",
		"set k v":                   "set failed: unavailable: ",
		"copy a b":                  "copy failed: unavailable: ",
		"check":                     "check failed: unavailable: ",
		"warm --from=alpha":         "warm failed: unavailable: ",
		"flush --yes":               "flush failed: unavailable: ",
		"get ":                      "invalid key",
		"status --timeout=-1s":      "--timeout cannot be negative",
		"status --username=ada":     "--username goes with HIGHREAD_PASSWORD",
		"status --beta=tls://c:123": "give --tls",
	} {
		got := sh.run(t.Context(), strings.Split(args, " ")...)
		assert.Contains(t, got.err, want, args)
		assert.NotRegexp(t, `: [A-Z][a-z]\w+: |Config\.`, got.err, args)
	}
}
