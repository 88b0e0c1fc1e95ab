package kernel

import (
	"slices"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// A routing rule that is added without a priority goes ahead of all others, except that of the
// local table. So no fixed priority is safe. Our rules move ahead of other people's, and back
// when those go. Theirs are never touched. Until ours have moved, the nftables table drops what
// is routed astray.

// priorities are those of our rules; route.go and uplinks.go say what each is for.
type priorities struct{ source, marked, guard uint32 }

var usual = priorities{source: 204, marked: 206, guard: 207}

const (
	// The detour stands in for the main table, so it has no reason to move.
	detourPriority = 205

	// headroom is how many priorities stay free after the local table's. Rules that
	// find none all get zero, which reverses their order. wg-quick adds two.
	headroom = 2
)

// place returns where our rules belong among all the machine's, which are in order.
// It also returns the priorities of those that leave no room ahead of them.
func place(all []netlink.Rule) (at priorities, ahead []uint32) {
	var local uint32
	if i := slices.IndexFunc(all, func(r netlink.Rule) bool { return r.Table == unix.RT_TABLE_LOCAL }); i >= 0 {
		local = uint32(all[i].Priority)
	}
	for _, r := range all {
		switch theirs := uint32(r.Priority); {
		case r.Protocol == protocol || r.Table == unix.RT_TABLE_LOCAL || theirs > usual.guard:
		case theirs <= local+headroom+2: // ours take two
			ahead = append(ahead, theirs)
		default:
			return priorities{source: min(usual.source, theirs-2), marked: theirs - 2, guard: theirs - 1}, ahead
		}
	}
	return usual, ahead
}

// RulesAhead returns the priorities of the routing rules that ours cannot get ahead of.
func RulesAhead() ([]uint32, error) {
	all, err := listRules()
	_, ahead := place(all)
	return slices.Compact(ahead), err
}
