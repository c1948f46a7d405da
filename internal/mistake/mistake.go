// Package mistake recognizes the slips that people make in any kind of setting.
package mistake

import "context"

type warningKey struct{}

// WarningContext returns the context that a warning about configuration is logged with.
func WarningContext() context.Context {
	return context.WithValue(context.Background(), warningKey{}, true)
}

// IsWarning tells a log handler that a record is about configuration, and not a change of state.
func IsWarning(ctx context.Context) bool { return ctx.Value(warningKey{}) != nil }
