package testbed

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"slices"
	"time"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
	"golang.org/x/sys/unix"

	"customeredge/internal/inet"
)

// captureBuffer is how much the kernel holds between two calls on a Capture.
const captureBuffer = 64 << 20

// A Packet is a captured IPv4 packet.
type Packet struct {
	gopacket.Packet // from the IP header on

	Time     time.Time
	Outgoing bool
	IP       *layers.IPv4
	Src, Dst netip.AddrPort // the ports are 0 unless it is unfragmented TCP or UDP
}

func (p Packet) String() string {
	direction := "in"
	if p.Outgoing {
		direction = "out"
	}
	return fmt.Sprintf("%s %s %s > %s, %d bytes, ttl %d", direction, p.IP.Protocol, p.Src, p.Dst, len(p.Data()), p.IP.TTL)
}

// A Capture records the IPv4 packets on an interface. Use it from one goroutine.
type Capture struct {
	file    *os.File
	buf     []byte
	packets []Packet
	next    int // where Wait goes on
	dropped uint32
}

// Capture starts recording on one of the host's interfaces, or on all of them
// if iface is empty. No packet after its return is missed.
func (h *Host) Capture(iface string) (*Capture, error) {
	c := &Capture{buf: make([]byte, 1<<17)}
	err := h.Do(func() error {
		addr := &unix.SockaddrLinklayer{Protocol: inet.NetworkOrder(unix.ETH_P_ALL)}
		if iface != "" {
			ifc, err := net.InterfaceByName(iface)
			if err != nil {
				return err
			}
			addr.Ifindex = ifc.Index
		}
		fd, err := unix.Socket(unix.AF_PACKET, unix.SOCK_DGRAM|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, 0)
		if err != nil {
			return err
		}
		c.file = os.NewFile(uintptr(fd), "capture")
		h.bed.own(c.file)
		return errors.Join(
			unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, captureBuffer),
			unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_TIMESTAMPNS, 1),
			unix.Bind(fd, addr),
		)
	})
	if err != nil {
		return nil, fmt.Errorf("capture on %s %s: %w", h.Name, iface, err)
	}
	return c, nil
}

// Packets returns every packet up to now. It fails if any was lost, so a packet
// that is absent did not pass.
func (c *Capture) Packets() ([]Packet, error) {
	err := c.read(context.Background(), func() bool { return true })
	return slices.Clone(c.packets), err
}

// Wait returns the first packet that matches, among those after the one that it
// last returned.
func (c *Capture) Wait(ctx context.Context, match func(Packet) bool) (Packet, error) {
	ctx, cancel := context.WithTimeout(ctx, Patience)
	defer cancel()
	next := c.next
	err := c.read(ctx, func() bool {
		for next < len(c.packets) && !match(c.packets[next]) {
			next++
		}
		return next < len(c.packets)
	})
	if err != nil {
		return Packet{}, fmt.Errorf("no match in %d packets, ending with %v: %w", next-c.next, c.packets[max(c.next, next-10):], err)
	}
	c.next = next + 1
	return c.packets[next], nil
}

// Close stops the recording.
func (c *Capture) Close() error { return c.file.Close() }

// read takes in packets until enough reports true.
func (c *Capture) read(ctx context.Context, enough func() bool) error {
	raw, err := c.file.SyscallConn()
	if err != nil {
		return err
	}
	if err := c.file.SetReadDeadline(time.Time{}); err != nil {
		return err
	}
	interrupted := make(chan struct{})
	stop := context.AfterFunc(ctx, func() {
		_ = c.file.SetReadDeadline(time.Now()) // fails only once closed, which also ends the read
		close(interrupted)
	})
	var drainErr error
	err = raw.Read(func(fd uintptr) bool {
		drainErr = c.drain(int(fd))
		return drainErr != nil || enough()
	})
	if !stop() {
		<-interrupted // or it could cut the next read short
	}
	return errors.Join(err, drainErr)
}

func (c *Capture) drain(fd int) error {
	var stamp unix.Timespec
	control := make([]byte, unix.CmsgSpace(binary.Size(stamp)))
	for {
		n, _, _, from, err := unix.Recvmsg(fd, c.buf, control, 0)
		if errors.Is(err, unix.EAGAIN) {
			break
		} else if err != nil {
			return os.NewSyscallError("recvmsg", err)
		}
		if link, ok := from.(*unix.SockaddrLinklayer); ok && link.Protocol == inet.NetworkOrder(unix.ETH_P_IP) {
			_, _ = binary.Decode(control[unix.CmsgLen(0):], binary.NativeEndian, &stamp) // it has that size
			c.add(time.Unix(stamp.Unix()), c.buf[:n], link.Pkttype == unix.PACKET_OUTGOING)
		}
	}
	stats, err := unix.GetsockoptTpacketStats(fd, unix.SOL_PACKET, unix.PACKET_STATISTICS)
	if err != nil {
		return os.NewSyscallError("getsockopt", err)
	}
	if c.dropped += stats.Drops; c.dropped > 0 {
		return fmt.Errorf("the capture lost %d packets: it holds %d MiB between calls", c.dropped, captureBuffer>>20)
	}
	return nil
}

func (c *Capture) add(at time.Time, data []byte, outgoing bool) {
	p := Packet{Packet: gopacket.NewPacket(data, layers.LayerTypeIPv4, gopacket.Default), Time: at, Outgoing: outgoing}
	if p.IP, _ = p.NetworkLayer().(*layers.IPv4); p.IP == nil {
		p.IP = new(layers.IPv4)
	}
	var sport, dport uint16
	switch l := p.TransportLayer().(type) {
	case *layers.TCP:
		sport, dport = uint16(l.SrcPort), uint16(l.DstPort)
	case *layers.UDP:
		sport, dport = uint16(l.SrcPort), uint16(l.DstPort)
	}
	src, _ := netip.AddrFromSlice(p.IP.SrcIP)
	dst, _ := netip.AddrFromSlice(p.IP.DstIP)
	p.Src, p.Dst = netip.AddrPortFrom(src, sport), netip.AddrPortFrom(dst, dport)
	c.packets = append(c.packets, p)
}
