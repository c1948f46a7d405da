// These tests hold the manual to the code. The other files run its examples.
package docs_test

import (
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func read(t *testing.T, patterns ...string) map[string]string {
	files := map[string]string{}
	for _, pattern := range patterns {
		names, _ := filepath.Glob(pattern)
		require.NotEmpty(t, names, pattern)
		for _, name := range names {
			text, err := os.ReadFile(name)
			require.NoError(t, err)
			files[name] = strings.ReplaceAll(string(text), "\r", "")
		}
	}
	return files
}

// matches returns the first group of each match.
func matches(pattern, text string) (groups []string) {
	for _, match := range regexp.MustCompile(pattern).FindAllStringSubmatch(text, -1) {
		groups = append(groups, match[1])
	}
	return groups
}

func anchor(heading string) string {
	return strings.ReplaceAll(regexp.MustCompile(`[^\w -]`).ReplaceAllString(strings.ToLower(heading), ""), " ", "-")
}

func hasSection(page, name string) bool {
	return slices.ContainsFunc(matches(`(?m)^#+ (.*)`, page), func(heading string) bool { return anchor(heading) == name })
}

func TestEveryLinkLeadsSomewhere(t *testing.T) {
	for name, text := range read(t, "../README.md", "*.md", "contributing/*.md") {
		for _, link := range matches(`\]\(([\w./#-]+)\)`, text) {
			path, section, _ := strings.Cut(link, "#")
			target := filepath.Join(filepath.Dir(name), path)
			if path == "" {
				target = name
			}
			if _, err := os.Stat(target); assert.NoError(t, err, name) && section != "" {
				assert.True(t, hasSection(read(t, target)[target], section), "%s links to %s", name, link)
			}
		}
	}
}

func TestAlertsAndTheStatusPageNameSectionsOfTheRunbook(t *testing.T) {
	const runbook, alerts, advice = "troubleshooting.md", "../examples/monitoring/alerts.yml", "../highread/statuspage/advice.go"
	files := read(t, runbook, alerts, advice)
	ofAlerts, ofPage := matches(`runbook: docs/troubleshooting.md#(.*)`, files[alerts]), matches(`"([A-Z][a-z ]+)"[,)]`+"\n", files[advice])
	assert.Len(t, ofAlerts, strings.Count(files[alerts], "- alert:"))
	assert.NotEmpty(t, ofPage)
	for _, section := range slices.Concat(ofAlerts, ofPage) {
		assert.True(t, hasSection(files[runbook], anchor(section)), section)
	}
}

// The program in getting-started.md is run by .ci/install.
func TestEveryPieceOfGoInTheManualIsInTheseTests(t *testing.T) {
	squeeze := func(code string) string { return strings.Join(strings.Fields(code), " ") }
	var compiled string
	for _, code := range read(t, "*_test.go") {
		compiled += squeeze(code)
	}
	for name, text := range read(t, "../README.md", "*.md") {
		for _, code := range matches("(?s)```go\n(.*?)```", text) {
			assert.True(t, strings.HasPrefix(code, "package main") || strings.Contains(compiled, squeeze(code)), "%s:\n%s", name, code)
		}
	}
}
