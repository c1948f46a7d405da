package status

import "slices"

// Clients of format version 2 know no marks, and drop them when they rewrite a status.
// They go by Hinted, which says only that some journal has hints about a server.

// marksOf returns a status's marks. If an older client wrote it, any journal that it
// names and that is missing may have had hints about the servers in Hinted. It may be nil.
func (r *review) marksOf(s *Status) []Mark {
	if s == nil {
		return nil
	}
	marks := slices.Clip(s.Marks)
	for _, subject := range s.Hinted {
		if s.Marked || len(s.MarksAbout(subject)) > 0 {
			continue
		}
		survive := r.some(func(holder *Seen) bool { return slices.Contains(holder.Hints, subject) })
		for _, was := range s.Peers {
			m := Mark{subject, was.Name, was.Epoch, 1}
			switch fate := r.fate(m); {
			case was.Excused || was.Name == subject || fate != hidden && fate != gone:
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

// setHinted keeps Hinted in step with the marks of all the statuses. Only a server's own is sure to show that it has none.
func (r *review) setHinted(s *Status, verified map[Name]bool) {
	hinted := slices.DeleteFunc(slices.Clone(s.Hinted), func(name Name) bool {
		subject := r.byName[name]
		return subject != nil && subject.InReach && !slices.ContainsFunc(r.about[name], func(t *tracked) bool { return !t.over })
	})
	for name := range verified {
		hinted = append(hinted, name)
	}
	s.Hinted = slices.DeleteFunc(sorted(hinted), func(name Name) bool { return !r.listed(s.Lists, name) })
	s.Marked = len(s.Hinted) > 0
}
