package main

import (
	"os"
	"regexp"
	"slices"
	"strings"

	"github.com/alecthomas/kong"

	"github.com/highread-go/memcache/internal/mistake"
)

const (
	// passwordVariable has no flag, because any user can list a process's arguments.
	passwordVariable  = "HIGHREAD_PASSWORD"
	namespaceVariable = "HIGHREAD_NAMESPACE"
	usernameVariable  = "HIGHREAD_USERNAME"
)

// variablesOf returns the names of the variables that the command reads.
func variablesOf(parser *kong.Kong) []string {
	names := []string{passwordVariable}
	for _, flag := range parser.Model.Flags {
		names = append(names, flag.Envs...)
	}
	for _, command := range parser.Model.Children {
		for _, flag := range command.Flags {
			names = append(names, flag.Envs...)
		}
	}
	return names
}

// tidyEnvironment undoes what a file does to the variables that are loaded from
// it, by docker --env-file, xargs and the like. It changes the process's
// environment, since that is where kong looks.
func tidyEnvironment(con *console, known []string) {
	for _, entry := range os.Environ() {
		if name, value, _ := strings.Cut(entry, "="); !slices.Contains(known, name) {
			reviewName(con, known, name, value)
		}
	}
	for _, name := range known {
		// Neither call can fail: the name is valid, and the value was in the environment.
		if value := tidyValue(name, os.Getenv(name)); value != "" {
			_ = os.Setenv(name, value)
		} else {
			_ = os.Unsetenv(name)
		}
	}
}

// wrappedName matches a name amid spaces, "export", or a byte-order mark in any encoding.
var wrappedName = regexp.MustCompile(`^[^!-~]*(?:(?:export|set)\s+)?(\w+)[^!-~]*$`)

// reviewName takes a variable for a known one if only its file spoilt its name,
// and points out one that looks misspelt.
func reviewName(con *console, known []string, name, value string) {
	match := wrappedName.FindStringSubmatch(name)
	if match == nil {
		return
	}
	bare := match[1]
	switch {
	case !slices.Contains(known, bare):
		const mostSlips = 2
		distance := func(to string) int { return editDistance(strings.ToUpper(bare), to) }
		nearest := slices.MinFunc(known, func(a, b string) int { return distance(a) - distance(b) })
		if distance(nearest) <= mostSlips {
			con.warn("warning: the variable %+q is ignored: did you mean %s?", name, nearest)
		}
	case os.Getenv(bare) != "":
		con.warn("warning: the variable %+q is ignored, because %s is set too", name, bare)
	default:
		con.warn("warning: reading the variable %+q as %s; other programs will not, so remove the byte-order mark or other text around its name", name, bare)
		_ = os.Setenv(bare, value) // as in tidyEnvironment
	}
}

// tidyValue removes only what cannot have been meant.
func tidyValue(name, value string) string {
	switch name {
	case passwordVariable:
		return strings.TrimRight(value, "\r\n")
	case namespaceVariable, usernameVariable:
		// The services may be using the quotes too. The client warns of them.
		return strings.Trim(value, " \t\r\n")
	}
	value, _ = mistake.Unquote(strings.TrimFunc(value, mistake.Invisible))
	return value
}

// editDistance counts the bytes to add, remove or replace to turn a into b.
func editDistance(a, b string) int {
	row := make([]int, len(b)+1)
	for j := range row {
		row[j] = j
	}
	for i := range len(a) {
		diagonal := row[0]
		row[0]++
		for j := range len(b) {
			if a[i] != b[j] {
				diagonal++
			}
			diagonal, row[j+1] = row[j+1], min(diagonal, row[j]+1, row[j+1]+1)
		}
	}
	return row[len(b)]
}
