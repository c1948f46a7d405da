// Package model is the types in the methods of replica.Fleet, and nothing else.
// Those signatures are released, and name this package, so the types stay here.
// Whatever only the engine needs belongs with the package that owns it.
package model
