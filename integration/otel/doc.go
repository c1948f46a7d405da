// Package otel tests package highreadotel against the oldest OpenTelemetry SDK
// that it supports. It is a module of its own, so that users do not inherit the SDK.
package otel
