//go:build race

package sim_test

const ciSeeds = 3

const raceDetector = true
