// Package sim is the simulator. It runs the real client against in-process
// servers, over a network in memory and in virtual time. One seed decides the
// fleet, the calls and the faults, and the history is held to the promises.
//
// docs/contributing/simulator.md says how to use it. Its files are all tests:
//
//   - world, fault and wire are a fleet that can be broken and watched.
//   - scenario scripts a world by hand.
//   - run, kinds and workload drive one from a seed, and fill a history.
//   - check_* judge the history, allowing what limits allows, and timeline explains a failure.
//   - story_* play every short sequence of faults, and keep the shortest that do harm.
//   - seeds has the flags, and mutation proves that the checks can fail.
package sim
