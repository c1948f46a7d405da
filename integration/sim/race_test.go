//go:build race

package sim_test

const ciSeeds = 8

const raceDetector = true
