package hint

// Doubt is how wrong a copy may be.
type Doubt uint8

// The degrees of doubt.
const (
	None Doubt = iota
	// Missed means that the copy missed a write which another copy took. If all
	// of a key's copies are equal, they are therefore right.
	Missed
	// Void means that the latest write may be on no copy at all, or that an older
	// one may land after it. Only a trusted copy can show that this one is right.
	Void
)

// several is the writer of a Missed record that merges several clients'.
const several = 2

// Writer returns the writer that gives a client's record this doubt. It is even
// for Missed. The first release wrote only odd ones and zero, which are Void.
func (d Doubt) Writer(client uint64) uint64 {
	if d == Missed {
		return client &^ 1
	}
	return client | 1
}

// Doubt returns how wrong the record says that its server may be.
func (r *Record) Doubt() Doubt {
	if r.Writer != 0 && r.Writer&1 == 0 {
		return Missed
	}
	return Void
}
