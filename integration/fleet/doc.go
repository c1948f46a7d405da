// Package fleet is empty, and stays only because released import paths do. The drills are in package integration.
package fleet
