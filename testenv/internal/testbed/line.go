package testbed

import (
	"encoding/binary"
	"fmt"
	"math/rand/v2"
	"os"
	"slices"
	"sync"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

const (
	etherHeader = 14
	// lineDepth is how many frames a line holds each way. More are lost.
	lineDepth = 4096
)

// A Fault is what a line does to the frames that go one way. The zero Fault
// passes them all at once. Frames keep their order.
type Fault struct {
	Delay  time.Duration
	Jitter time.Duration // a random time of up to this is added to Delay
	Loss   float64       // the share that is lost at random, from 0 to 1
	Every  int           // every nth is lost

	// Only, if set, picks the IPv4 packets that suffer the above. Otherwise
	// all IPv4 and IPv6 packets do. ARP and ICMPv6 never do.
	Only func(packet []byte) bool

	// Cut loses every frame, though the carrier stays up.
	Cut bool
}

func (f *Fault) picks(frame []byte) bool {
	const nextHeader = 6 // its offset in an IPv6 packet
	if len(frame) <= etherHeader+nextHeader {
		return false
	}
	switch packet := frame[etherHeader:]; binary.BigEndian.Uint16(frame[etherHeader-2:]) {
	case unix.ETH_P_IP:
		return f.Only == nil || f.Only(packet)
	case unix.ETH_P_IPV6:
		return f.Only == nil && packet[nextHeader] != unix.IPPROTO_ICMPV6
	}
	return false
}

// A Line joins one interface to its network's switch through this process, which
// can delay and lose frames even where the kernel has no netem.
type Line struct {
	Out Lane // from the machine
	In  Lane // to it
}

// A Lane is one direction of a line.
type Lane struct {
	mu           sync.Mutex
	fault        Fault
	random       *rand.Rand
	picked, lost int
}

// AddLine makes the bed put a [Line] on an interface.
func (t *Topology) AddLine(node, iface string) { t.lines = append(t.lines, end{node, iface}) }

// Line returns the line on an interface, and panics if the topology has none.
func (b *Bed) Line(node, iface string) *Line {
	l := b.lines[end{node, iface}]
	if l == nil {
		panic(fmt.Sprintf("testbed: no line on %s of %s", iface, node))
	}
	return l
}

// Set gives both directions a fault.
func (l *Line) Set(f Fault) {
	l.Out.Set(f)
	l.In.Set(f)
}

// Set replaces the fault, and starts the counts again.
func (l *Lane) Set(f Fault) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.fault, l.random, l.picked, l.lost = f, rand.New(rand.NewPCG(1, 2)), 0, 0
}

// Counts returns how many packets the fault has picked, and how many of those it lost.
func (l *Lane) Counts() (picked, lost int) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.picked, l.lost
}

// fate returns a frame's delay, or that it is lost.
func (l *Lane) fate(frame []byte) (delay time.Duration, lost bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	f := &l.fault
	if l.random == nil || !f.picks(frame) {
		return 0, f.Cut
	}
	l.picked++
	if f.Cut || l.random.Float64() < f.Loss || f.Every > 0 && l.picked%f.Every == 0 {
		l.lost++
		return 0, true
	}
	return f.Delay + time.Duration(l.random.Int64N(int64(f.Jitter)+1)), false
}

// carry moves frames until from is closed.
func (l *Lane) carry(from, to *os.File) {
	type held struct {
		frame []byte
		due   time.Time
	}
	// A write fails only if the interface is down, which loses the frame as a cable would.
	queue := make(chan held, lineDepth)
	defer close(queue)
	go func() {
		for h := range queue {
			time.Sleep(time.Until(h.due))
			_, _ = to.Write(h.frame)
		}
	}()
	buf := make([]byte, 1<<16)
	for {
		n, err := from.Read(buf)
		if err != nil {
			return
		}
		now := time.Now()
		if delay, lost := l.fate(buf[:n]); !lost {
			select {
			case queue <- held{slices.Clone(buf[:n]), now.Add(delay)}:
			default:
			}
		}
	}
}

// addLine joins a port of a bridge to a machine, and returns the port.
func (w *wiring) addLine(port, machine end, mtu, bridge int) (netlink.Link, error) {
	outside, _, err := w.addTap(machine, mtu)
	if err != nil {
		return nil, err
	}
	inside, link, err := w.addTap(port, mtu)
	if err != nil {
		return nil, err
	}
	l := new(Line)
	w.bed.lines[machine] = l
	go l.Out.carry(outside, inside)
	go l.In.carry(inside, outside)
	if err := w.handles[switchHost].LinkSetMasterByIndex(link, bridge); err != nil {
		return nil, err
	}
	return link, w.handles[switchHost].LinkSetUp(link)
}

// addTap makes an interface that lasts as long as the bed. It has no offloads, so
// its frames are whole and have their checksums.
func (w *wiring) addTap(e end, mtu int) (file *os.File, link netlink.Link, err error) {
	file, err = w.bed.openDevice(e, unix.IFF_TAP)
	if err == nil {
		link, err = w.handles[e.node].LinkByName(e.iface)
	}
	if err == nil && mtu != 0 {
		err = w.handles[e.node].LinkSetMTU(link, mtu)
	}
	if err != nil {
		return nil, nil, fmt.Errorf("%s of %s: %w", e.iface, e.node, err)
	}
	return file, link, nil
}
