package highread_test

import (
	"flag"
	"runtime/debug"
	"testing"

	"go.uber.org/goleak"
)

func TestMain(m *testing.M) {
	// The tests of sockets mostly wait, so more can run at once than there are cores.
	_ = flag.Set("test.parallel", "4")
	debug.SetGCPercent(400) // the heap is small, and would be collected all the time
	goleak.VerifyTestMain(m)
}
