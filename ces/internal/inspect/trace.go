package inspect

import (
	"fmt"
	"net/netip"
	"strings"
	"time"

	"customeredge/ces/internal/reason"
	"customeredge/ces/internal/wire"
	"customeredge/internal/admin"
	"customeredge/internal/packet"
	"customeredge/nat"
)

// observer is the inspector as the engine sees it: an [engine.Observer].
type observer struct{ *Inspector }

// A sighting is a packet as it arrived, before any rewriting.
type sighting struct {
	nat.Tuple
	flags  uint8
	length int
}

func (o observer) Saw(a *wire.Arrival) {
	if o.trace == nil {
		return
	}
	o.packet = sighting{Tuple: a.Tuple(), length: len(a.Bytes)}
	switch {
	case a.Native != nil:
		o.packet.length, o.packet.flags = len(a.Native.Bytes), a.Native.Flags()
	case !a.IsFragment():
		o.packet.flags = a.Flags()
	}
}

func (o observer) Forwarded(to nat.Link, b []byte) {
	if o.trace != nil {
		var v packet.View
		_ = v.Parse(b) // we made it
		o.tell(admin.Forward, nat.Tuple{Link: to, Src: v.Src, Dst: v.Dst})
	}
}

func (o observer) Kept()     { o.tell(admin.Keep, nat.Tuple{}) }
func (o observer) Absorbed() { o.tell(admin.Absorb, nat.Tuple{}) }
func (o observer) Parked()   { o.tell(admin.Wait, nat.Tuple{}) }

func (o observer) Dropped(a *wire.Arrival, why reason.Reason) {
	s := sighting{Tuple: a.Tuple(), length: len(a.Bytes)}
	if o.packet.Tuple == s.Tuple {
		s = o.packet // only a packet that has been seen is known to be sound
	}
	o.packet = sighting{}
	ev := o.event(admin.Drop, why, s)
	switch why {
	case reason.NoRule, reason.NotAdmitted, reason.NoMapping, reason.PeerRefused: // only a whole, sound packet gets these
		ev.AfterCall = a.Native == nil && a.Proto == nat.UDP && o.ALGs.IsLateMedia(ev.Time, s.Tuple, a.Payload())
	case reason.NoFlow:
		ev.AfterCall = o.isAboutLateMedia(ev.Time, a)
	}
	if why == reason.NoMapping || why == reason.NoFlow {
		ev.LateAnswer = !ev.AfterCall && o.isLateAnswer(a)
	}
	o.noteRefusal(a.Link, ev)
}

// isAboutLateMedia reports whether a packet says that media of a call that has just ended was
// not delivered. It goes by the ports, as an ICMP error need not quote any payload.
func (i *Inspector) isAboutLateMedia(now time.Time, a *wire.Arrival) bool {
	if a.Native != nil || a.IsFragment() || !a.IsUnreachable() {
		return false
	}
	q, err := a.Quoted()
	return err == nil && q.Src.Addr() == a.Dst.Addr() && i.ALGs.HasHungUp(now, nat.Tuple{Proto: q.Proto, Src: q.Src, Dst: q.Dst})
}

// isLateAnswer reports whether a packet looks like an answer to a socket of the machine's, which must
// have closed, or the kernel would have taken it. Nothing records those sockets, so this goes by the
// packet alone. Anyone can make one, but none that could open a connection.
func (i *Inspector) isLateAnswer(a *wire.Arrival) bool {
	const dnsPort, dnsHeaderLen, dnsResponse = 53, 12, 0x80
	own := i.Site.OwnPorts[a.Proto]
	if a.Native != nil || a.IsFragment() || own == nil || !own.Has(a.Dst.Port()) || !i.Site.IsUplinkAddr(a.Dst.Addr()) {
		return false
	}
	if _, isHosts := i.Public.Behind(a.Proto, a.Dst); isHosts || !i.Site.IsOutside(a.Src.Addr()) {
		return false
	}
	if a.Proto == nat.TCP {
		return a.Flags()&(packet.ACK|packet.RST) != 0
	}
	dns := a.Payload()
	return a.Src.Port() == dnsPort && len(dns) >= dnsHeaderLen && dns[2]&dnsResponse != 0
}

func (o observer) Abandoned(link nat.Link, why reason.Reason) {
	o.noteRefusal(link, o.event(admin.Drop, why, sighting{Tuple: nat.Tuple{Link: link}}))
}

func (o observer) RefusedLookup(link nat.Link, asker netip.Addr, name string, why reason.Reason) {
	ev := o.event(admin.Refuse, why, sighting{Tuple: nat.Tuple{Link: link}})
	ev.Proto, ev.From, ev.To = "dns", o.nameAt(link, asker), printable(name)
	ev.Sent.Src = netip.AddrPortFrom(asker, 0)
	o.noteRefusal(link, ev)
}

// tell reports the verdict on the packet last seen, if none has been. out is
// how it leaves, if it does.
func (i *Inspector) tell(v admin.Verdict, out nat.Tuple) {
	if i.trace == nil || i.packet == (sighting{}) {
		return
	}
	ev := i.event(v, "", i.packet)
	i.packet = sighting{}
	ev.Delivered = i.shown(out.Src, out.Dst)
	if l := i.Site.Link(out.Link); l != nil && l.Kind == nat.Local {
		ev.To = i.nameAt(out.Link, out.Dst.Addr()) // an ICMP error has no flow of its own to tell
	}
	i.trace(ev)
}

func (i *Inspector) event(v admin.Verdict, why reason.Reason, s sighting) admin.Event {
	ev := admin.Event{Time: i.engine.Now(), Verdict: v, Reason: string(why), Why: why.Text(), Flags: flagNames(s.flags), Length: s.length}
	if l := i.Site.NativeLink(s.Link); l != nil {
		ev.Interface = i.linkName(l, s.Src.Addr())
	}
	if s.Src.IsValid() {
		ev.Proto, ev.Sent = s.Proto.String(), i.shown(s.Src, s.Dst)
		from, to := i.parties(s.Tuple)
		ev.From, ev.To = printable(from), printable(to)
	}
	return ev
}

// parties names the sender and receiver of a packet, as far as they can be told.
func (i *Inspector) parties(t nat.Tuple) (from, to string) {
	if t.Src.Addr().Is6() {
		return i.nameAt6(t.Src.Addr()), i.nameAt6(t.Dst.Addr())
	}
	if f, side := i.Table.Peek(t); f != nil {
		return i.nameOfEnd(f, side), i.nameOfEnd(f, side.Other())
	}
	if l := i.Site.Link(t.Link); l != nil && l.Kind == nat.Peer {
		if s, err := i.Peers.SessionOf(t); err == nil {
			return fullName(s.Remote, s.Peer), i.ownName(s.Local)
		}
	}
	from, to = i.nameAt(t.Link, t.Src.Addr()), t.Dst.Addr().String()
	if b := i.Table.Bindings.ByProxy(t.Dst.Addr()); b != nil {
		to = i.Table.NameOf(b.Endpoint)
	} else if name, ok := i.Table.Far.NameAt(t.Dst.Addr()); ok {
		to = name
	} else if target, ok := i.Public.Behind(t.Proto, i.Site.Called(t)); ok {
		to = i.Table.NameOf(target.Endpoint)
	}
	return from, to
}

func (i *Inspector) nameAt(id nat.Link, a netip.Addr) string {
	if l := i.Site.Link(id); l != nil && l.Kind == nat.Local {
		if f := i.Site.Faces.At(l, a); f != nil && f.Host != nil {
			return i.Table.NameOf(f.Host.Endpoint())
		}
		if h := i.Site.Hosts.At(l.Realm.Name, a); h != nil {
			return i.Table.NameOf(h.Endpoint())
		}
	}
	return a.String()
}

func flagNames(flags uint8) string {
	var names []string
	for bit, name := range []string{"FIN", "SYN", "RST", "PSH", "ACK"} {
		if flags&(1<<bit) != 0 {
			names = append(names, name)
		}
	}
	return strings.Join(names, ",")
}

// printable makes text from the network short, and harmless wherever it is shown.
func printable(text string) string {
	const limit = 256
	unsafe := func(r rune) bool { return r < ' ' || r > '~' }
	if len(text) > limit {
		text = text[:limit] + "..."
	}
	if !strings.ContainsFunc(text, unsafe) {
		return text
	}
	var b []byte
	for _, c := range []byte(text) {
		if unsafe(rune(c)) {
			b = fmt.Appendf(b, `\x%02x`, c)
		} else {
			b = append(b, c)
		}
	}
	return string(b)
}
