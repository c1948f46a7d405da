package main

import (
	"context"
	"encoding/json"
	"os"
	"regexp"
	"testing"

	"github.com/alecthomas/kong"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestTheKubernetesExampleUsesCommandsAndVariablesThatExist(t *testing.T) {
	var manifests []byte
	for _, name := range []string{"cache.yaml", "service.yaml"} {
		text, err := os.ReadFile("../../examples/kubernetes/" + name)
		require.NoError(t, err)
		manifests = append(manifests, text...)
	}
	parser := func() *kong.Kong {
		return kong.Must(&arguments{}, kong.BindTo(t.Context(), (*context.Context)(nil)))
	}
	commands := regexp.MustCompile(`(?:args: \[|command: \["/highread", )("[a-z].*)\]`).FindAllSubmatch(manifests, -1)
	require.Len(t, commands, 5)
	for _, command := range commands {
		var args []string
		require.NoError(t, json.Unmarshal([]byte("["+string(command[1])+"]"), &args))
		_, err := parser().Parse(args)
		assert.NoError(t, err, args)
	}
	for _, variable := range regexp.MustCompile(`HIGHREAD_\w+`).FindAllString(string(manifests), -1) {
		assert.Contains(t, variablesOf(parser()), variable)
	}
}
