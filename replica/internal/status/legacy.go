package status

import "slices"

// Clients of format version 2 know no marks, and drop them when they rewrite a status.
// They go by Hinted, which says only that some journal has hints about a server.

// legacyMarks returns marks for the servers that a status has in Hinted alone.
// Any journal that it names, and that is missing, may have had the hints.
func (r *review) legacyMarks(s *Status) (marks []Mark) {
	for _, subject := range s.Hinted {
		if len(s.MarksAbout(subject)) > 0 {
			continue
		}
		survive := r.some(func(holder *Seen) bool { return slices.Contains(holder.Hints, subject) })
		for _, was := range s.Peers {
			m := Mark{subject, was.Name, was.Epoch, 1}
			switch fate := r.fate(m); {
			case was.Excused || was.Name == subject || fate == found || fate == settled:
				continue
			case fate == hidden:
				m.Copies = 3
			case survive:
				m.Copies = 2
			}
			marks = append(marks, m)
		}
	}
	return marks
}

// setMarks keeps Hinted in step with the marks.
func (s *Status) setMarks(marks []Mark) {
	var hinted []Name
	for _, m := range marks {
		hinted = append(hinted, m.Subject)
	}
	s.Marks, s.Hinted = marks, slices.Compact(hinted)
}
