package nat

// A node puts its item in one list at a time. It lives inside the item, so
// that joining and leaving a list allocate nothing.
type node[T any] struct {
	prev, next *node[T]
	item       *T
}

// A list is a queue of nodes. The zero value is empty; it must not be copied.
type list[T any] struct{ root node[T] }

// push moves n to the back of l from wherever it was.
func (l *list[T]) push(n *node[T], item *T) {
	if l.root.next == nil {
		l.root.prev, l.root.next = &l.root, &l.root
	}
	n.leave()
	n.prev, n.next, n.item = l.root.prev, &l.root, item
	n.prev.next, n.next.prev = n, n
}

// front returns the oldest item, or nil.
func (l *list[T]) front() *T {
	if l.root.next == nil {
		return nil
	}
	return l.root.next.item
}

func (n *node[T]) leave() {
	if n.next != nil {
		n.prev.next, n.next.prev = n.next, n.prev
		n.prev, n.next = nil, nil
	}
}
