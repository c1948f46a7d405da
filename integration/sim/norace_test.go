//go:build !race

package sim_test

const ciSeeds = 80

const raceDetector = false
