package engine_test

import (
	"testing"
	"time"

	"customeredge/ces/internal/reason"
	"customeredge/ces/internal/table"
	"customeredge/internal/packet"
	"customeredge/internal/packet/packettest"
	"customeredge/nat"
)

func TestFinishedFlowsGiveUpTheirPortsManyAtATime(t *testing.T) {
	const first, ports = 2000, table.ReclaimedTogether + 10
	w := newWorld(t)
	reserved := new(nat.PortSet)
	for port := range 1 << 16 {
		if port < first || port >= first+ports {
			reserved.Add(uint16(port))
		}
	}
	w.a.ReservePorts(w.now, nat.TCP, reserved)
	a, d := w.machine("hosta"), w.machine("hostd")
	connect := func(port uint16, last uint8) {
		a.open(nat.TCP, port, d.at(9))
		reply := answer(d.receive())
		reply.Flags = last
		d.send(reply.Bytes())
		a.receive()
		a.send(packettest.Spec{Proto: nat.TCP, Src: a.at(port), Dst: d.at(9), Flags: last}.Bytes())
		d.receive()
	}
	for port := range uint16(ports) {
		connect(port+3000, packet.FIN|packet.ACK)
	}
	w.wait(2 * time.Second)
	connect(4000, packet.ACK)
	expect(t, "flows after one sweep", w.a.Status().Flows, ports-table.ReclaimedTogether+1)

	for port := range uint16(ports - 1) {
		connect(port+5000, packet.ACK)
	}
	w.wait(2 * time.Second)
	w.a.expectDrop(reason.PortLimit, func() { a.open(nat.TCP, 6000, d.at(9)) })
	expect(t, "established flows", w.a.Status().Flows, ports)
}
