package statuspage

import (
	"fmt"
	"time"
)

// age says how long before now something began, in its two largest units.
func age(since, now time.Time) string {
	const minute, hour, day = 60, 60 * 60, 24 * 60 * 60
	switch s := max(0, int64(now.Sub(since)/time.Second)); {
	case s < minute:
		return fmt.Sprintf("%d s", s)
	case s < hour:
		return fmt.Sprintf("%d min %d s", s/minute, s%minute)
	case s < day:
		return fmt.Sprintf("%d h %d min", s/hour, s%hour/minute)
	default:
		return fmt.Sprintf("%d d %d h", s/day, s%day/hour)
	}
}

func size(bytes uint64) string {
	if bytes >= 1<<30 {
		return fmt.Sprintf("%.1f GiB", float64(bytes)/(1<<30))
	}
	return fmt.Sprintf("%.1f MiB", float64(bytes)/(1<<20))
}
