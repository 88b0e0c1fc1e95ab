package nat

import (
	"errors"
	"math/rand/v2"
	"net/netip"
	"reflect"
	"testing"
	"time"
)

func flowFrom(proto Proto, port uint16) *Flow {
	f, at := new(Flow), netip.AddrPortFrom(public, port)
	f.Ends[Caller].Host = 1
	f.Ends[Caller].SetTuple(Tuple{1, proto, at, at})
	f.Ends[Callee].SetTuple(Tuple{2, proto, at, at})
	return f
}

func TestTimersAreNeverLateOrLost(t *testing.T) {
	r := rand.New(rand.NewPCG(7, 7))
	table, owner := NewFlows(epoch, 1000), &Owner{Limit: Share{Flows: 1000}}
	due := make(map[*Flow]time.Time)
	for now, port := epoch, uint16(0); port < 1000 || len(due) > 0; now = now.Add(250 * time.Millisecond) {
		if port < 1000 {
			f, d := flowFrom(UDP, port), time.Duration(r.Int64N(int64(10*time.Minute)))
			if err := table.Add(now, f, owner); err != nil {
				t.Fatal(err)
			}
			table.Schedule(now, f, d)
			due[f], port = now.Add(d), port+1
		}
		for f := table.Due(now); f != nil; f = table.Due(now) {
			if left := due[f].Sub(now); left > 0 {
				table.Schedule(now, f, left)
			} else {
				table.Remove(f)
				delete(due, f)
			}
		}
		for _, at := range due {
			if late := now.Sub(at); late > time.Second {
				t.Fatalf("a timer is %v late", late)
			}
		}
	}
	if table.Len() != 0 || table.byEnd[Callee].len+table.byPort[Caller].len+table.byPort[Callee].len != 0 || !owner.Idle() {
		t.Error("the table is not empty")
	}
}

func TestTCPStates(t *testing.T) {
	const syn Flags = 2
	table, f := NewFlows(epoch, 1), flowFrom(TCP, 1)
	for i, step := range []struct {
		from  Side
		flags Flags
		want  State
	}{
		{Caller, syn, Opening},
		{Callee, syn | ack, Opening},
		{Caller, ack, Established},
		{Callee, rst, Closed},
		{Caller, ack, Closed},
		{Callee, ack, Established}, // so the reset was forged
		{Caller, fin | ack, Established},
		{Callee, fin | ack, Closed},
		{Caller, ack, Closed},
	} {
		if table.Note(epoch, f, step.from, step.flags); f.State() != step.want {
			t.Fatalf("step %d: %v, want %v", i, f.State(), step.want)
		}
	}
}

func TestLimitsAndSpares(t *testing.T) {
	table := NewFlows(epoch, 3)
	a, b := &Owner{Limit: Share{Flows: 2}}, &Owner{Limit: Share{Flows: 2}}
	opening, live, closed := flowFrom(TCP, 1), flowFrom(TCP, 2), flowFrom(TCP, 3)
	for i, c := range []struct {
		f    *Flow
		o    *Owner
		want error
	}{
		{opening, a, nil}, {flowFrom(TCP, 1), b, ErrConflict}, {live, a, nil},
		{flowFrom(TCP, 4), a, ErrShare}, {closed, b, nil}, {flowFrom(TCP, 4), b, ErrFull},
	} {
		if err := table.Add(epoch, c.f, c.o); !errors.Is(err, c.want) {
			t.Fatalf("flow %d: got %v, want %v", i, err, c.want)
		}
	}
	table.Merge(live, [2]Usage{{Packets: 1, Flags: ack}, {Packets: 1, Flags: ack}})
	table.Merge(closed, [2]Usage{{Packets: 1}}) // its flags come a moment later
	table.Merge(closed, [2]Usage{{Packets: 1, Flags: rst}})
	for _, f := range []*Flow{opening, live, closed} {
		table.Rank(f)
	}
	if table.Spare(nil, ErrFull) != closed || table.Spare(a, ErrShare) != opening {
		t.Error("the wrong flows are spare")
	}
	table.Remove(closed)
	table.Remove(opening)
	if table.Spare(nil, ErrFull) != nil {
		t.Error("an established flow is spare")
	}
}

func TestSizeClasses(t *testing.T) {
	if flow, mapping := reflect.TypeFor[Flow]().Size(), reflect.TypeFor[Mapping]().Size(); flow > 192 || mapping > 48 {
		t.Errorf("a flow takes %d bytes and a mapping %d; see \"make bench-scale\"", flow, mapping)
	}
}

func TestAMappingKnowsItsContacts(t *testing.T) {
	r, owner := rand.New(rand.NewPCG(1, 1)), Owner{Limit: Share{Ports: 1}}
	m, err := NewPorts(r).Map(Socket{Host: 1, Proto: UDP, Port: 2000, Public: netip.MustParseAddr("192.0.2.1")}, &owner)
	if err != nil {
		t.Fatal(err)
	}
	var flows [3]int // to 0.0.0.0 and the next two
	for range 2000 {
		if i := r.IntN(len(flows)); flows[i] > 0 && r.IntN(3) > 0 {
			flows[i]--
			m.uncontact([4]byte{3: byte(i)})
		} else {
			flows[i]++
			m.contact([4]byte{3: byte(i)})
		}
		for i, n := range flows {
			if m.Contacted(netip.AddrFrom4([4]byte{3: byte(i)})) != (n > 0) {
				t.Fatalf("with the flows %v, it is wrong about address %d", flows, i)
			}
		}
	}
}

func TestTheCachesCountMayWrap(t *testing.T) {
	table, f := NewFlows(time.Time{}, 1), new(Flow)
	for _, want := range []uint64{1 << 30, 2 << 30, 3 << 30, 1<<32 + 9, 7} {
		table.Merge(f, [2]Usage{{Packets: uint32(want)}})
		if _, got := f.Packets(); got != want {
			t.Errorf("got %d, want %d", got, want)
		}
	}
}
