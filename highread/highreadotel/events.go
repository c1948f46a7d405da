package highreadotel

import (
	"context"
	"errors"

	"go.opentelemetry.io/otel/metric"

	"github.com/highread-go/memcache/highread"
)

// events counts what no caller sees, and what could come and go between two collections.
type events struct {
	id                                       *identity
	stateChanges, missedWrites, hiddenErrors metric.Int64Counter
}

func newEvents(id *identity, meter metric.Meter) (*events, error) {
	var failures error
	counter := func(name, unit, description string) metric.Int64Counter {
		c, err := meter.Int64Counter(name, metric.WithUnit(unit), metric.WithDescription(description))
		failures = errors.Join(failures, err)
		return c
	}
	e := &events{
		id:           id,
		stateChanges: counter("highread.server.state_changes", "{change}", "Times that the server was marked down or came back up."),
		missedWrites: counter("highread.server.missed_writes", "{write}", "Writes that took effect without reaching the server."),
		hiddenErrors: counter("highread.hidden_errors", "{error}", "Errors that no caller got."),
	}
	return e, failures
}

// before returns hooks that count each event and then pass it to next.
func (e *events) before(next highread.Hooks) highread.Hooks {
	next.OnStateChange = chain(e.stateChange, next.OnStateChange)
	next.OnMissedWrite = chain(e.missedWrite, next.OnMissedWrite)
	next.OnError = chain(e.hiddenError, next.OnError)
	return next
}

func chain[Event any](first, second func(Event)) func(Event) {
	if second == nil {
		return first
	}
	return func(event Event) {
		first(event)
		second(event)
	}
}

// start makes a server's series exist. Prometheus sees no increase in one that begins at 1.
func (e *events) start(server highread.ServerID) {
	e.addChanges(0, server, false)
	e.addChanges(0, server, true)
	e.missedWrites.Add(context.Background(), 0, metric.WithAttributes(e.id.server(server)...))
}

func (e *events) stateChange(change highread.StateChange) { e.addChanges(1, change.Server, change.Up) }

func (e *events) addChanges(n int64, server highread.ServerID, up bool) {
	state := "down"
	if up {
		state = "up"
	}
	e.stateChanges.Add(context.Background(), n, metric.WithAttributes(e.id.server(server, serverStateKey.String(state))...))
}

func (e *events) missedWrite(write highread.MissedWrite) {
	for _, server := range write.Servers {
		e.missedWrites.Add(context.Background(), 1, metric.WithAttributes(e.id.server(server)...))
	}
}

// hiddenError leaves out ordinary answers, such as an Async Add that found its key.
func (e *events) hiddenError(hidden highread.HiddenError) {
	if failure := errorType(hidden.Err); failure != "" {
		attributes := e.id.attributes(operationKey.String(hidden.Op), errorTypeKey.String(failure))
		e.hiddenErrors.Add(context.Background(), 1, metric.WithAttributes(attributes...))
	}
}
