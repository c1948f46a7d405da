package highread_test

import (
	"flag"
	"testing"

	"go.uber.org/goleak"
)

func TestMain(m *testing.M) {
	// Many tests mostly wait, so more can run at once than there are cores.
	_ = flag.Set("test.parallel", "4")
	goleak.VerifyTestMain(m)
}
