package kernel

import (
	"context"
	"fmt"
	"net/netip"
	"slices"

	mdnetlink "github.com/mdlayher/netlink"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"customeredge/nat"
)

// Addresses is [Interfaces] with only Up and Addrs, which here has both families. It reads no routes.
func Addresses() (map[string]Interface, error) {
	links, err := dump(netlink.LinkList)
	if err != nil {
		return nil, fmt.Errorf("listing interfaces: %w", err)
	}
	addrs, err := dump(func() ([]netlink.Addr, error) { return netlink.AddrList(nil, netlink.FAMILY_ALL) })
	if err != nil {
		return nil, fmt.Errorf("listing addresses: %w", err)
	}
	byIndex := make(map[int][]netip.Prefix)
	for _, a := range addrs {
		byIndex[a.LinkIndex] = append(byIndex[a.LinkIndex], prefixOf(a.IPNet))
	}
	byName := make(map[string]Interface)
	for _, l := range links {
		byName[l.Attrs().Name] = Interface{Up: isUp(l.Attrs()), Addrs: byIndex[l.Attrs().Index]}
	}
	return byName, nil
}

// WatchAddresses signals changed, without blocking, after each change to an address or a carrier until ctx ends.
func WatchAddresses(ctx context.Context, changed chan<- struct{}) error {
	conn, err := mdnetlink.Dial(unix.NETLINK_ROUTE, &mdnetlink.Config{Groups: unix.RTMGRP_IPV4_IFADDR | unix.RTMGRP_IPV6_IFADDR | unix.RTMGRP_LINK})
	if err != nil {
		return fmt.Errorf("watching addresses: %w", err)
	}
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { conn.Close() })()
	return listen(ctx, conn, func(mdnetlink.Message) bool { return true }, changed)
}

// ReturnLent removes the public and pool addresses that any run has added.
func ReturnLent() error { return applyAddrs(Plan{}) }

// fromVirtual gives a route by an uplink the pair's virtual address as its source, in place of
// the router's own.
func fromVirtual(p Plan, r route) route {
	i := slices.IndexFunc(p.Links, func(l Link) bool { return uint32(l.Index) == r.link && len(l.Addrs) > 0 })
	if p.Paired && i >= 0 && p.Links[i].Kind == nat.Public {
		r.src = p.Links[i].Addrs[0].Addr()
	}
	return r
}
