// Package neighbour follows the kernel's tables of ARP and of IPv6 neighbours, and has it
// ask the links who is there.
package neighbour

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"sync"

	"github.com/mdlayher/netlink"
	rtnl "github.com/vishvananda/netlink"
	"golang.org/x/net/icmp"
	"golang.org/x/net/ipv6"
	"golang.org/x/sync/errgroup"
	"golang.org/x/sys/unix"

	"customeredge/internal/inet"
)

// maxWaiting is how many questions may wait to be asked. Any more are dropped, and their callers
// ask again.
const maxWaiting = 2048

// A Watcher follows the kernel's neighbours. Its methods are safe for concurrent use.
type Watcher struct {
	events    *netlink.Conn
	pings     *icmp.PacketConn
	questions chan question

	mu     sync.Mutex
	static map[question]bool // the operator's entries, which a question would undo
}

type question struct {
	link    int
	addr    netip.Addr
	canvass bool // addr is the machine's own
}

// Watch starts collecting changes.
func Watch() (*Watcher, error) {
	events, err := netlink.Dial(unix.NETLINK_ROUTE, &netlink.Config{Groups: unix.RTMGRP_NEIGH})
	if err != nil {
		return nil, fmt.Errorf("watching neighbours: %w", err)
	}
	_ = events.SetReadBuffer(1 << 20) // an overflow only costs a new listing
	pings, err := icmp.ListenPacket("ip6:ipv6-icmp", "::")
	if err != nil {
		return nil, errors.Join(fmt.Errorf("opening an ICMPv6 socket: %w", err), events.Close())
	}
	w := &Watcher{events: events, pings: pings, questions: make(chan question, maxWaiting), static: make(map[question]bool)}
	var filter ipv6.ICMPFilter
	filter.SetAll(true)
	c := pings.IPv6PacketConn()
	if err := errors.Join(c.SetICMPFilter(&filter), c.SetMulticastLoopback(false)); err != nil {
		return nil, errors.Join(err, w.Close())
	}
	return w, nil
}

// Close stops the watcher.
func (w *Watcher) Close() error { return errors.Join(w.events.Close(), w.pings.Close()) }

// List returns the neighbours that there are now.
func (w *Watcher) List() (all []inet.Neighbour, err error) {
	entries, err := rtnl.NeighList(0, rtnl.FAMILY_ALL)
	if errors.Is(err, rtnl.ErrDumpInterrupted) {
		err = nil // what it has missed is an event
	}
	for _, e := range entries {
		all = w.add(all, &e, false)
	}
	return all, err
}

func (w *Watcher) add(all []inet.Neighbour, e *rtnl.Neigh, isDeleted bool) []inet.Neighbour {
	addr, ok := netip.AddrFromSlice(e.IP)
	if !ok || e.Family != unix.AF_INET && e.Family != unix.AF_INET6 || e.Flags&unix.NTF_PROXY != 0 || addr.IsMulticast() {
		return all
	}
	n := inet.Neighbour{Link: e.LinkIndex, Addr: addr.Unmap()}
	w.mu.Lock()
	defer w.mu.Unlock()
	at := question{link: n.Link, addr: n.Addr}
	if delete(w.static, at); e.State&unix.NUD_PERMANENT != 0 && !isDeleted {
		w.static[at] = true
	}
	switch {
	case isDeleted:
		n.State = inet.Forgotten
	case e.State&unix.NUD_FAILED != 0:
		n.State = inet.Silent
	case len(e.HardwareAddr) == 0 || e.State&unix.NUD_NOARP != 0:
		return all
	case e.State&unix.NUD_REACHABLE != 0:
		n.MAC, n.State = e.HardwareAddr.String(), inet.Confirmed
	default:
		n.MAC = e.HardwareAddr.String()
	}
	return append(all, n)
}

// Run gives hear each change, and asks the questions, until ctx ends. It then closes the watcher.
func (w *Watcher) Run(ctx context.Context, hear func([]inet.Neighbour)) error {
	group, ctx := errgroup.WithContext(ctx)
	defer context.AfterFunc(ctx, func() { w.Close() })()
	group.Go(func() error { return w.follow(ctx, hear) })
	for {
		select {
		case q := <-w.questions:
			if q.canvass {
				group.Go(func() error { w.canvass(ctx, q); return nil })
			} else {
				w.ask(q)
			}
		case <-ctx.Done():
			return group.Wait()
		}
	}
}

func (w *Watcher) follow(ctx context.Context, hear func([]inet.Neighbour)) error {
	for {
		var all []inet.Neighbour
		messages, err := w.events.Receive()
		if errors.Is(err, unix.ENOBUFS) {
			all, err = w.List()
		}
		switch {
		case ctx.Err() != nil:
			return ctx.Err()
		case err != nil:
			return fmt.Errorf("watching neighbours: %w", err)
		}
		for _, m := range messages {
			if e, err := rtnl.NeighDeserialize(m.Data); err == nil && m.Header.Type != unix.RTM_GETNEIGH {
				all = w.add(all, e, m.Header.Type == unix.RTM_DELNEIGH)
			}
		}
		if len(all) > 0 {
			hear(all)
		}
	}
}

// Solicit asks a link for the hardware that has an address. It does not wait.
func (w *Watcher) Solicit(link int, a netip.Addr) { w.post(question{link: link, addr: a}) }

// Canvass asks every host on a link to answer to one of the machine's addresses, and then solicits
// those that do. It does not wait.
func (w *Watcher) Canvass(link int, own netip.Addr) { w.post(question{link, own, true}) }

func (w *Watcher) post(q question) {
	select {
	case w.questions <- q:
	default:
	}
}

// ask leaves any failure to show as silence.
func (w *Watcher) ask(q question) {
	w.mu.Lock()
	isStatic := w.static[q]
	w.mu.Unlock()
	if !isStatic {
		_ = rtnl.NeighSet(&rtnl.Neigh{LinkIndex: q.link, IP: q.addr.AsSlice(), Flags: unix.NTF_USE})
	}
}
