//go:build !race && !386

package pipe

func raceSending([]byte) {}

func raceReceived(uintptr, []byte) {}
