package main

import (
	"runtime"
	"runtime/debug"

	"github.com/alecthomas/kong"
)

// versionFlag, like --help, needs no command and ends the run.
type versionFlag bool

// BeforeReset is called by kong, before it reads any variable.
func (versionFlag) BeforeReset(parsed *kong.Context, con *console) error {
	version := "(devel)"
	if build, ok := debug.ReadBuildInfo(); ok && build.Main.Version != "" {
		version = build.Main.Version
	}
	for _, flag := range parsed.Flags() {
		con.json = con.json || flag.Name == "json" && parsed.FlagValue(flag) == true
	}
	if con.json {
		con.out.printJSON(struct {
			Version string `json:"version"`
			Go      string `json:"go"`
		}{version, runtime.Version()})
	} else {
		con.out.printf("highread %s %s\n", version, runtime.Version())
	}
	parsed.Exit(int(exitOK))
	return con.out.err
}
