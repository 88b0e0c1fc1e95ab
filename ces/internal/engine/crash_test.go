package engine_test

import (
	"strings"
	"testing"
	"time"

	"customeredge/alg"
	"customeredge/ces/internal/algs"
	"customeredge/ces/internal/inspect"
	"customeredge/ces/internal/reason"
	"customeredge/internal/packet"
	"customeredge/internal/packet/packettest"
	"customeredge/nat"
)

// fragile is an ALG for lines of text, which panics where a line or a port tells it to.
type fragile struct{}

const fragilePort, doomedPort = 7100, 666

func (fragile) Spec() alg.Spec {
	return alg.Spec{Name: "fragile", Protos: []alg.Proto{alg.TCP, alg.UDP}, Ports: []uint16{fragilePort}}
}

func (fragile) Follow(f alg.Flow) alg.Handler {
	if f.Party(alg.Client).Port == doomedPort {
		panic("in Follow")
	}
	return fragileFlow{f}
}

func (fragile) Restore([]byte, alg.Lease) (func(), error) { panic("in Restore") }

type fragileFlow struct{ alg.Flow }

func (fragileFlow) Split(_ alg.Side, data []byte) (int, error) {
	if strings.HasPrefix(string(data), "split") {
		panic("in Split")
	}
	return strings.IndexByte(string(data), '\n') + 1, nil
}

func (f fragileFlow) Edit(from alg.Side, msg []byte) ([]alg.Edit, error) {
	switch strings.TrimSpace(string(msg)) {
	case "edit":
		panic("in Edit\x1b[2J")
	case "lease":
		_, err := f.Lease(from, time.Second, func() { panic("at the end of a lease") })
		return nil, err
	case "keep":
		l, err := f.Lease(from, time.Hour, nil)
		l.Keep([]byte("x"))
		return nil, err
	}
	return nil, nil
}

// newFragileWorld also returns what site A has logged of crashes.
func newFragileWorld(t *testing.T) (*world, *[]inspect.Crash) {
	w, log := newWorld(t), new([]inspect.Crash)
	w.a.LogCrashes(func(c inspect.Crash) { *log = append(*log, c) })
	t.Cleanup(func() {
		w.wait(3 * time.Hour)
		w.a.expectIdle()
	})
	return w, log
}

func (s *simSite) panics() uint64 { return s.Status().Counters["fragile.panic"] }

func TestAPanicCostsOneUDPFlowForAWhile(t *testing.T) {
	w, log := newFragileWorld(t)
	a, d := w.machine("hosta"), w.machine("hostd")
	dst := d.at(fragilePort)
	for range 8 { // as SIP would repeat it
		w.a.expectDrop(reason.ALGFailed, func() { a.udp(1000, dst, "edit") })
		a.expectError(3, 13, dst)
		w.wait(4 * time.Second)
	}
	d.expectNothing()
	expect(t, "panics", w.a.panics(), 1)
	c := (*log)[0]
	expect(t, "the log", [...]string{c.ALG, c.From, c.To, c.Cause}, [...]string{"fragile", a.name, d.addr.String(), `in Edit\x1b[2J`})
	expect(t, "whether the stack shows where", strings.Contains(c.Stack, "fragileFlow.Edit"), true)
	expect(t, "another flow of the ALG", a.reaches(d, 1001, dst.String()), true)

	w.wait(algs.Quarantine)
	a.reaches(d, 1000, dst.String()) // which ends the flow
	expect(t, "the same ports, later", a.reaches(d, 1000, dst.String()), true)
}

func TestAPanicResetsOneConnection(t *testing.T) {
	for _, line := range []string{"split 10.1.0.120\n", "edit\n10.1.0.120\n"} {
		w, _ := newFragileWorld(t)
		a, d := w.machine("hosta"), w.machine("hostd")
		a.open(nat.TCP, 1000, d.at(fragilePort))
		syn := d.receive()
		d.send(answer(syn).Bytes())
		a.receive()
		for range 3 {
			a.send(packettest.Spec{Proto: nat.TCP, Src: a.at(1000), Dst: syn.Dst, Flags: packet.ACK, Seq: 1, Ack: 1, Payload: []byte(line)}.Bytes())
			expect(t, "what the sender gets", a.receive().Flags(), packet.RST)
			w.wait(time.Second)
		}
		d.expectNothing() // least of all the unedited address
		d.send(packettest.Spec{Proto: nat.TCP, Src: syn.Dst, Dst: syn.Src, Flags: packet.ACK, Seq: 1, Ack: 1}.Bytes())
		expect(t, "what the public end gets", d.receive().Flags(), packet.RST)
		expect(t, "panics", w.a.panics(), 1)
	}
}

func TestAPanicAtTheStartOfAFlowDoesNotRecur(t *testing.T) {
	for _, proto := range []nat.Proto{nat.TCP, nat.UDP} {
		w, _ := newFragileWorld(t)
		a, d := w.machine("hosta"), w.machine("hostd")
		for range 3 {
			w.a.expectDrop(reason.ALGFailed, func() { a.open(proto, doomedPort, d.at(fragilePort)) })
		}
		d.expectNothing()
		expect(t, "panics", w.a.panics(), 1)
	}
}

func TestAPanicOverALeaseCostsOnlyTheLease(t *testing.T) {
	w, _ := newFragileWorld(t)
	a, d := w.machine("hosta"), w.machine("hostd")
	a.udp(1000, d.at(fragilePort), "lease")
	a.udp(1000, d.at(fragilePort), "keep")
	w.wait(2 * time.Second)
	expect(t, "panics and leases", [...]int{int(w.a.panics()), w.a.Status().Leases}, [...]int{1, 1})
	clear(w.inbox)
	expect(t, "the flow", a.reaches(d, 1000, d.at(fragilePort).String()), true)

	w.a.start()
	expect(t, "after a restart", [...]int{int(w.a.panics()), w.a.Status().Leases, len(w.a.disk().Leases)}, [...]int{1, 0, 0})
}
