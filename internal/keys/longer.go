package keys

// Longer is what some longer namespaces add to a client's. Their keys look like
// its own, but it knows nothing of their hints, and so must not copy them.
type Longer map[string]bool

// Note adds the namespace of a stored name, if that is one of a longer namespace's own items.
func (l Longer) Note(name string) {
	if prefix, ok := Nested(name); ok {
		l[prefix] = true
	}
}

// Has reports whether a stored name is in one of the namespaces.
func (l Longer) Has(name string) bool {
	for i := 1; i < len(name) && len(l) > 0; i++ {
		if l[name[:i]] {
			return true
		}
	}
	return false
}
