//go:build !race

package sim_test

const ciSeeds = 60

const raceDetector = false
