package replica_test

import (
	"go/build"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestEachPartImportsOnlyThoseBelowItInThePackageComment(t *testing.T) {
	comment, err := os.ReadFile("doc.go")
	require.NoError(t, err)
	var order, present []string
	for _, row := range regexp.MustCompile(`(?m)^//\t(\w+) `).FindAllStringSubmatch(string(comment), -1) {
		order = append(order, row[1])
	}
	dirs, err := os.ReadDir("internal")
	require.NoError(t, err)
	for _, dir := range dirs {
		present = append(present, dir.Name())
	}
	require.ElementsMatch(t, present, order, "doc.go must list every part")

	for i, part := range order {
		pkg, err := build.ImportDir(filepath.Join("internal", part), 0)
		require.NoError(t, err)
		for _, path := range pkg.Imports {
			if _, other, ok := strings.Cut(path, "/replica/internal/"); ok {
				assert.Greater(t, slices.Index(order, other), i, "%s imports %s", part, other)
			}
		}
	}
}
