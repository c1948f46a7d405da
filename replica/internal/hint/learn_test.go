package hint

import (
	"fmt"
	"testing"
)

// This is what a poll costs a client when a full journal has changed.
func BenchmarkLearnAJournal(b *testing.B) {
	var j Journal
	for i := range 3000 {
		j.Add([]Record{{Server: 1, Writer: 2, Key: fmt.Sprintf("user:%012d", i)}})
	}
	stored, table := j.Encode(), NewTable(new(Budget))
	b.SetBytes(int64(len(stored)))
	for b.Loop() {
		parsed, err := Parse(stored)
		if err != nil {
			b.Fatal(err)
		}
		table.Replace(SourceOf(1, 1), Reading{Records: parsed.Records})
	}
}
