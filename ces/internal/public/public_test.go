package public_test

import (
	"fmt"
	"net/netip"
	"testing"
	"time"

	"customeredge/ces/internal/parttest"
	"customeredge/ces/internal/portmap"
	"customeredge/ces/internal/public"
	"customeredge/ces/internal/public/pool"
	"customeredge/internal/packet"
	"customeredge/nat"
)

const hosts = `
hosts:
  - {name: pc, realm: office, address: 10.1.0.10}
  - {name: server, realm: office, address: 10.1.0.11, public_address: 198.51.100.10}
  - {name: nas, realm: office, address: 10.1.0.12, forwards: [{port: udp/4000, public_port: 4400, from: [203.0.113.9/32]}]}
  - {name: shell, realm: office, address: 10.1.0.13, allow: [{from: public, ports: [tcp/22]}]}
`

const friend, stranger = "203.0.113.9", "203.0.113.66"

var addr, addrPort = netip.MustParseAddr, netip.MustParseAddrPort

type rig struct {
	*parttest.Rig
	*public.Entrances
	freed int
}

func newRig(t *testing.T) *rig {
	r := &rig{Rig: parttest.New(t, parttest.Base+hosts).WithALGs()}
	r.Entrances = public.New(public.Options{Site: r.Site, Table: r.Table, ALGs: r.ALGs, Counters: r.Counters, Rand: r.Rand, Freed: func() { r.freed++ }})
	return r
}

func call(from string, proto nat.Proto, to string) public.Call {
	return public.Call{Caller: nat.Endpoint{Kind: nat.Public, Addr: addr(from)}, From: addr(from), Proto: proto, To: addrPort(to)}
}

// expect checks where a UDP call leads: "HOST:PORT", with " granted" if it needs no rule.
func (r *rig) expect(from, to, want string) {
	r.T.Helper()
	in, err := r.Enter(r.Now, call(from, nat.UDP, to))
	got := fmt.Sprint(err)
	if err == nil {
		got = fmt.Sprintf("%s:%d", in.Host.Name, in.Port)
	}
	if in.Granted {
		got += " granted"
	}
	parttest.Equal(r.T, from+" calls "+to, got, want)
}

// contact has the pc send from its port 5000.
func (r *rig) contact(remote string) {
	r.ToPublic(r.Host("pc"), nat.UDP, 5000, netip.AddrPortFrom(addr(remote), 53))
}

func TestEachWayInIsOnlyForItsOwnCallers(t *testing.T) {
	r := newRig(t)
	r.contact(friend)
	r.expect(stranger, "198.51.100.10:80", "server:80")
	r.expect(friend, "198.51.100.1:5000", "pc:5000 granted")
	r.expect(stranger, "198.51.100.1:5000", "pc:5000")
	r.expect(friend, "198.51.100.1:4400", "nas:4000 granted")
	r.expect(stranger, "198.51.100.1:4400", "nas:4000")
	r.expect(friend, "198.51.100.20:4400", "no_mapping")
}

func TestADepartedMachinesContactsLetNoOneIn(t *testing.T) {
	r := newRig(t)
	r.contact(friend)
	r.Rig.Reload("10.1.0.10", "10.1.0.20")
	r.expect(friend, "198.51.100.1:5000", "pc:5000")
}

func TestAContactThatASweepMayEndLetsNoOneIn(t *testing.T) {
	r := newRig(t)
	r.contact(friend)
	r.contact(stranger)
	r.Rig.Reload("name: pc,", "name: pc, deny: [{to: "+stranger+"/32, ports: udp/54}, {to: public, ports: tcp/25}],")
	r.Table.SweepEnds(func(*nat.End) bool { return false })
	r.expect(stranger, "198.51.100.1:5000", "pc:5000")
	r.expect(friend, "198.51.100.1:5000", "pc:5000 granted")
	r.Chores.Finish(r.Now)
	r.expect(stranger, "198.51.100.1:5000", "pc:5000 granted") // the rule was for another port
}

func TestAPortMapIsOpenToAllUntilItEnds(t *testing.T) {
	for name, end := range map[string]func(*rig){
		"in time": func(r *rig) { r.Tick(r.Now.Add(time.Minute)) },
		"with its machine": func(r *rig) {
			r.Rig.Reload("10.1.0.10", "10.1.0.20")
			r.CutOff(r.Now, r.Site.Hosts.Departed())
		},
		"with the config": func(r *rig) {
			r.Rig.Reload("port_mapping: true", "port_mapping: false")
			parttest.Equal(r.T, "revoked", len(r.Entrances.Reload()), 1)
		},
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t)
			request := portmap.Request{Link: parttest.Office, Client: addr("10.1.0.10"), Proto: nat.UDP, Port: 5000, Suggested: 6000, Lifetime: time.Minute}
			_, err := r.MapPort(r.Now, request)
			r.Must(err)
			request.Nonce[0], request.Lifetime = 1, 0
			_, err = r.MapPort(r.Now, request)
			parttest.Equal[error](t, "deleting it with another nonce", err, portmap.ErrNotAuthorized)
			r.Tick(r.Now.Add(time.Minute - 1))
			r.expect(stranger, "198.51.100.1:6000", "pc:5000 granted")
			end(r)
			r.expect(stranger, "198.51.100.1:6000", "no_mapping")
		})
	}
}

func TestAHoldIsUsedUpOnlyByAWholeHandshake(t *testing.T) {
	r := newRig(t)
	held, err := r.Reserve(r.Now, pool.Requester{Addr: addr("203.0.113.53")}, "shell")
	r.Must(err)
	c := call(friend, nat.TCP, held.String()+":22")
	in, err := r.Enter(r.Now, c)
	r.Must(err)
	parttest.Equal(t, "the host", in.Host, r.Host("shell"))

	var caller nat.End
	caller.SetTuple(nat.Tuple{Link: parttest.WAN, Proto: nat.TCP, Src: addrPort(friend + ":5000"), Dst: c.To})
	f := r.Add(in.Host, caller, r.HostEnd(in.Host, nat.TCP, in.Port, caller.Tuple().Src))
	r.Settle(r.Now, f, c, in)
	r.Table.Offload(f)
	for _, step := range []struct {
		from    nat.Side
		segment packet.Segment
		claimed bool
	}{
		{nat.Caller, packet.Segment{Flags: packet.ACK}, false},
		{nat.Callee, packet.Segment{Flags: packet.SYN | packet.ACK, Seq: 100}, false},
		{nat.Caller, packet.Segment{Flags: packet.ACK, Ack: 100}, false},
		{nat.Caller, packet.Segment{Flags: packet.ACK, Ack: 101}, true},
	} {
		_, err := f.Show(r.Now, r.Segment(f.Tuples()[step.from], step.segment), step.from)
		r.Must(err)
		parttest.Equal(t, "freed and cached", [2]bool{r.freed == 1, f.Cached}, [2]bool{step.claimed, step.claimed})
	}
}
