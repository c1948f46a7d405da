package main

import (
	"context"
	"errors"

	"github.com/highread-go/memcache/highread"
)

// An exitCode keeps "no" apart from "could not find out", as grep's and diff's do.
type exitCode int

const (
	exitOK          exitCode = 0
	exitNo          exitCode = 1
	exitUsage       exitCode = 2
	exitFailure     exitCode = 3
	exitInterrupted exitCode = 130 // what a shell reports for SIGINT
)

// errNo ends a command that worked, and has printed its unwelcome answer.
var errNo = errors.New("the answer is no")

// usageError is a mistake in the arguments or the environment.
type usageError struct{ error }

func exitCodeOf(err error) exitCode {
	switch {
	case err == nil:
		return exitOK
	case errors.Is(err, errNo):
		return exitNo
	case errors.Is(err, context.Canceled):
		return exitInterrupted
	case errors.As(err, new(usageError)), errors.Is(err, highread.ErrInvalidKey), errors.Is(err, highread.ErrNoServers):
		return exitUsage
	}
	return exitFailure
}
