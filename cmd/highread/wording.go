package main

import (
	"regexp"
	"strings"
)

// methodName matches how the library begins an error.
var methodName = regexp.MustCompile(`highread: ([A-Z]\w+: )?`)

var flagNames = strings.NewReplacer(
	"set Config.TLS", "give --tls",
	"none of Timeout, DialTimeout, GutterTTL and RepairRate may be negative", "--timeout cannot be negative",
	"a Username and a Password go together", "--username goes with HIGHREAD_PASSWORD or --password-file",
	"a Username cannot", "--username cannot",
	"nor a Password", "nor the password",
)

// inShellTerms rids a message of the library's methods and fields, which mean nothing in a shell.
func inShellTerms(message string) string {
	return flagNames.Replace(methodName.ReplaceAllString(message, ""))
}
