//go:build !race

package sim_test

const ciSeeds = 80
