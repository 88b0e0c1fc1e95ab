package stream

// A view is one end's numbering of a stream.
type view uint8

const (
	input  view = iota // the sender's
	output             // the receiver's
)

// A point is one place in a stream, in each view.
type point [2]int64

// An edit is a stretch whose length changed. Positions inside it have no
// counterpart in the other view.
type edit struct{ start, end point }

// maxEdits bounds the list. Further edits widen the last one, which only
// makes the sender wait longer for its ACK.
const maxEdits = 256

// An editList converts positions between the views.
type editList struct {
	base point // the end of the last edit forgotten
	list []edit
}

func (l *editList) add(e edit) {
	if len(l.list) == maxEdits {
		l.list[maxEdits-1].end = e.end
		return
	}
	l.list = append(l.list, e)
}

// forget drops the edits that the receiver has acknowledged.
func (l *editList) forget(una int64) {
	for len(l.list) > 0 && l.list[0].end[output] <= una {
		l.base, l.list = l.list[0].end, l.list[1:]
	}
}

// locate returns the closest points at or before pos and at or after it. They
// are the same unless pos is inside an edit.
func (l *editList) locate(v view, pos int64) (before, after point) {
	last := l.base
	for _, e := range l.list {
		if pos < e.end[v] {
			if pos > e.start[v] {
				return e.start, e.end
			}
			break
		}
		last = e.end
	}
	d := pos - last[v]
	p := point{last[input] + d, last[output] + d}
	return p, p
}

func (l *editList) floor(v view, pos int64) point {
	p, _ := l.locate(v, pos)
	return p
}

func (l *editList) ceil(v view, pos int64) point {
	_, p := l.locate(v, pos)
	return p
}
