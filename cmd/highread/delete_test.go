package main

import (
	"fmt"
	"io"
	"maps"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestDeleteTakesManyKeysAndReportsThemInOrder(t *testing.T) {
	t.Parallel()
	_, client, sh := startFleet(t)
	require.NoError(t, client.SetMulti(t.Context(), map[string][]byte{"a,b": nil, "\xff": nil, "c": nil}, 0))
	assert.Equal(t, outcome{exitNo, `{"key":"a,b","deleted":true}
{"key":"absent","deleted":false}
{"key_base64":"/w==","deleted":true}
`, "highread: 2 deleted, 1 not found, 0 failed\n"}, sh.run(t.Context(), "--json", "delete", "a,b", "absent", "\xff"))

	got := sh.run(t.Context(), "delete", "", "c")
	assert.Equal(t, exitUsage, got.code)
	assert.Contains(t, got.err, "1 deleted, 0 not found, 1 failed", "a bad key does not stop the rest")
}

func TestDeleteReadsKeysAsAnEditorLeavesThem(t *testing.T) {
	t.Parallel()
	_, client, sh := startFleet(t)
	values := map[string][]byte{}
	for i := range 300 {
		values[fmt.Sprint("key ", i)] = nil
	}
	require.NoError(t, client.SetMulti(t.Context(), values, 0))
	keys := slices.Collect(maps.Keys(values))
	got := sh.typing("\ufeff"+strings.Join(keys, "\r\n\n")).run(t.Context(), "delete", "--stdin")
	assert.Equal(t, outcome{err: "highread: 300 deleted, 0 not found, 0 failed\n"}, got)
	found, err := client.GetMulti(t.Context(), keys)
	require.NoError(t, err)
	assert.Empty(t, found)

	for _, input := range []string{"\xff\xfek\x00\n\x00", strings.Repeat("k", 200_000)} {
		assert.Equal(t, exitUsage, sh.typing(input).run(t.Context(), "delete", "--stdin").code)
	}
	assert.Equal(t, exitUsage, sh.run(t.Context(), "delete").code)
	assert.Equal(t, exitUsage, sh.run(t.Context(), "delete", "--stdin", "k").code)
}

func TestDeleteDoesNotWaitForThePipeToClose(t *testing.T) {
	t.Parallel()
	_, _, sh := startFleet(t)
	in, pipe := io.Pipe()
	sh.stdin, sh.onOutput = in, func(string) { pipe.Close() }
	go fmt.Fprintln(pipe, "k")
	assert.Equal(t, `{"key":"k","deleted":false}`+"\n", sh.run(t.Context(), "--json", "delete", "--stdin").out)
}
