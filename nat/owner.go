package nat

import "errors"

// The two ways for a table to refuse an entry.
var (
	ErrShare = errors.New("the owner has used its share")
	ErrFull  = errors.New("the table is full")
)

// A Share is a number of entries in each table.
type Share struct {
	Flows    int
	Bindings int
	Pinholes int
	Ports    int // for each protocol
}

// An Owner is whoever entries count against, so that one host that fills its
// share leaves room for the others. It must not be copied.
type Owner struct {
	Limit Share

	flows, bindings, pinholes int
	ports                     [3]int // by protoIndex
	spare                     spareLists
}

// Flows returns how many flows the owner has.
func (o *Owner) Flows() int { return o.flows }

// Idle reports whether nothing counts against the owner.
func (o *Owner) Idle() bool {
	return o.flows == 0 && o.bindings == 0 && o.pinholes == 0 && o.ports == [3]int{}
}

func protoIndex(p Proto) int {
	switch p {
	case TCP:
		return 0
	case UDP:
		return 1
	}
	return 2
}
