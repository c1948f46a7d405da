package highreadtest

// A lock may be held while time passes. A goroutine that waited for a
// sync.Mutex instead would stop virtual time.
type lock chan struct{}

func newLock() lock { return make(lock, 1) }

func (l lock) Lock() { l <- struct{}{} }

func (l lock) Unlock() { <-l }
