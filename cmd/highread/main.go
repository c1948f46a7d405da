// Command highread looks at and repairs a fleet of memcached servers that
// package highread uses. Run "highread --help", or see docs/command.md.
package main

import (
	"context"
	"os"
	"os/signal"
	"syscall"

	"github.com/alecthomas/kong"
)

const description = `Look at and repair a replicated memcached fleet.

Give it the same servers and namespace as the services that use the fleet.

Exit codes: 0 yes, or done; 1 no (a miss, copies that disagree, a server that is down); 2 bad usage; 3 failure; 130 interrupted.`

type arguments struct {
	Fleet fleetFlags `embed:"" group:"Fleet"`

	JSON    bool        `name:"json" help:"Print each result as one line of JSON."`
	Version versionFlag `help:"Print the command's version."`

	Status statusCommand `cmd:"" help:"Show every server's state."`
	Locate locateCommand `cmd:"" help:"Show each copy of a key, and whether they agree."`
	Get    getCommand    `cmd:"" help:"Print a key's value."`
	Set    setCommand    `cmd:"" help:"Store a value."`
	Copy   copyCommand   `cmd:"" help:"Copy a value, with its flags and TTL, to another key."`
	Delete deleteCommand `cmd:"" help:"Delete some keys."`
	Check  checkCommand  `cmd:"" help:"Compare the copies of every key."`
	Warm   warmCommand   `cmd:"" help:"Copy one cluster's keys into the copies that lack them."`
	Flush  flushCommand  `cmd:"" help:"Remove every key of the namespace, after asking."`
	Serve  serveCommand  `cmd:"" help:"Be one memcached to programs in any language."`
}

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	context.AfterFunc(ctx, stop) // a second signal is not caught, and ends the process at once
	os.Exit(int(run(ctx, os.Args[1:], systemConsole())))
}

func run(ctx context.Context, args []string, con *console) exitCode {
	var parsed arguments
	doing := "printing"
	answered := false // by --help or --version
	parser := kong.Must(&parsed,
		kong.Name("highread"), kong.Description(description),
		kong.Writers(con.out, con.err), kong.Exit(func(int) { answered = true }),
		kong.ConfigureHelp(kong.HelpOptions{Compact: true}),
		kong.BindTo(ctx, (*context.Context)(nil)), kong.Bind(con, &parsed.Fleet),
	)
	tidyEnvironment(con, variablesOf(parser))
	command, err := parser.Parse(args)
	switch {
	case answered:
		err = nil
	case err != nil:
		err = usageError{err}
	default:
		con.json, doing = parsed.JSON, command.Selected().Name
		err = command.Run()
	}
	if con.out.err != nil {
		err = con.out.err // an answer that was not delivered is no answer
	}
	code := exitCodeOf(err)
	switch code {
	case exitUsage:
		con.warn("%v (see highread --help)", err)
	case exitInterrupted:
		con.warn("interrupted")
	case exitFailure:
		con.warn("%s failed: %v", doing, err)
	}
	return code
}
