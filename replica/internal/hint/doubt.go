package hint

// Doubt is how wrong a copy may be.
type Doubt uint8

// The degrees of doubt.
const (
	None Doubt = iota
	// Unsure means that no write is known to have been missed, but that any record of one would have been evicted.
	// Only a whole server has it, and it counts only for a key whose other copies can contradict this one.
	Unsure
	// Missed means that the copy missed a write which another copy took. If all
	// of a key's copies are equal, they are therefore right.
	Missed
	// Void means that the latest write may be on no copy at all, or that an older
	// one may land after it. Only a trusted copy can show that this one is right.
	Void
)

// Stored returns the number that stands for the doubt in a record.
func (d Doubt) Stored() uint8 { return [...]uint8{None: 0, Unsure: 1, Missed: 1, Void: 2}[d] }

// StoredDoubt is the reverse of Stored.
func StoredDoubt(n uint8) Doubt { return [...]Doubt{None, Missed, Void}[min(n, 2)] }

// several is the writer of a Missed record that merges several clients'.
const several = 2

// Writer returns the writer that gives a client's record this doubt. It is even
// for Missed. The first release wrote only odd ones and zero, which are Void.
func (d Doubt) Writer(client uint64) uint64 {
	if d < Void {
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
