package mistake

import (
	"fmt"
	"time"
)

// Shortest is the least that any configured duration may be. An exchange on
// loopback can be that quick, while a bare number of seconds or milliseconds is mostly less.
const Shortest = 100 * time.Microsecond

// CheckDuration refuses a setting above zero and below least, which must be a
// number written with no unit.
func CheckDuration(setting string, d, least time.Duration) error {
	if d <= 0 || d >= least {
		return nil
	}
	return fmt.Errorf("%s is %v, because a number with no unit is nanoseconds: write %d*time.Millisecond or %[3]d*time.Second (the least is %v)",
		setting, d, int64(d), least)
}

// UnitlessWarning is logged for a duration that is used although it is Unitless.
const UnitlessWarning = "a duration seems to lack its unit, such as time.Second, and so is nanoseconds"

// Unitless reports whether d is probably a number of seconds or milliseconds
// written with no unit: it is under a millisecond, or is whole days in seconds or
// hours in milliseconds, as 2592000 is, and no round figure as it stands.
func Unitless(d time.Duration) bool {
	return d > 0 && d < time.Second && (d < time.Millisecond || (d%86400 == 0 || d%3_600_000 == 0) && d%time.Millisecond != 0)
}
