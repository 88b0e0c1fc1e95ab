package pool

import (
	"errors"
	"math/rand/v2"
	"net/netip"
	"testing"
	"time"

	"customeredge/ces/internal/policy"
	"customeredge/nat"
)

func ip(network byte, n int) netip.Addr {
	return netip.AddrFrom4([4]byte{network, byte(n >> 16), byte(n >> 8), byte(n)})
}

func ssh(host int) Offer {
	return Offer{Host: nat.ID(host), Needs: []policy.Service{{Proto: nat.TCP, Ports: policy.PortRange{First: 22, Last: 22}}}}
}

func resolver(n int) Requester { return Requester{Addr: ip(1, n), Verified: true} }

// A bench is a pool, its addresses and a clock.
type bench struct {
	*Pool
	t      testing.TB
	now    time.Time
	addrs  []netip.Addr
	events map[string]int
}

func newBench(t testing.TB, size int) *bench {
	b := &bench{t: t, now: time.Unix(1e9, 0), events: make(map[string]int)}
	b.Pool = New(func(event string) { b.events[event]++ })
	for i := range size {
		b.addrs = append(b.addrs, ip(2, i))
	}
	return b
}

func (b *bench) wait(d time.Duration) {
	b.now = b.now.Add(d)
	b.Tick(b.now)
}

func (b *bench) reserve(o Offer, by Requester, want error) netip.Addr {
	b.t.Helper()
	a, err := b.Reserve(b.now, b.addrs, o, by)
	if !errors.Is(err, want) {
		b.t.Fatalf("host %d for %v: got %v, want %v", o.Host, by.Addr, err, want)
	}
	return a
}

// connect returns the host that a client reaches, or zero.
func (b *bench) connect(client, to netip.Addr) int {
	c := Call{From: client, To: netip.AddrPortFrom(to, 22), Proto: nat.TCP}
	o, _, ok := b.Find(b.now, c, func(nat.ID) bool { return true })
	if ok {
		b.Claim(b.now, c, o)
	}
	return int(o.Host)
}

func (b *bench) expect(client int, to netip.Addr, want int) {
	b.t.Helper()
	if got := b.connect(ip(3, client), to); got != want {
		b.t.Errorf("client %d reached host %d, want %d", client, got, want)
	}
}

func TestHoldsAndTiesExpire(t *testing.T) {
	b := newBench(t, 1)
	a := b.reserve(ssh(1), resolver(1), nil)
	b.wait(holdTime)
	b.expect(1, a, 0)
	b.reserve(ssh(1), resolver(1), nil)
	b.wait(holdTime - 1)
	b.expect(1, a, 1)
	b.wait(tieTime - 1)
	b.expect(1, a, 1)
	b.wait(tieTime)
	b.expect(1, a, 0)
	if holds, ties := b.Len(); holds+ties+len(b.ties.present)+len(b.ties.byClient) != 0 {
		t.Errorf("%d holds and %d ties are left", holds, ties)
	}
}

func TestRepeatedQueriesShareAHold(t *testing.T) {
	b := newBench(t, 2)
	a := b.reserve(ssh(1), resolver(1), nil)
	for _, by := range []int{1, 1, 2} {
		if again := b.reserve(ssh(1), resolver(by), nil); again != a {
			t.Errorf("the host is at %v and %v", a, again)
		}
	}
	b.addrs = b.addrs[:1]
	for client := range 3 { // each query may have been another client's
		b.expect(client, a, 1)
	}
	b.reserve(ssh(2), resolver(1), ErrWait)
	b.wait(grace)
	b.reserve(ssh(2), resolver(1), nil)
	if b.events["wasted"] != 0 {
		t.Errorf("a retry counted as waste: %v", b.events)
	}
}

func TestAnotherClientsHoldIsNotUsedUp(t *testing.T) {
	b := newBench(t, 1)
	a := b.reserve(ssh(1), resolver(1), nil)
	b.expect(1, a, 1)
	for client, host := range []int{1, 2} {
		b.reserve(ssh(host), resolver(2), nil)
		b.expect(1, a, host) // with its old answer
		b.expect(2+client, a, host)
	}

	b.reserve(ssh(3), resolver(3), nil)
	b.Claim(b.now, Call{From: ip(3, 8), To: netip.AddrPortFrom(a, 0), Proto: nat.ICMP}, ssh(3))
	b.expect(9, a, 3)

	b.reserve(ssh(1), resolver(1), nil) // but its own is
	b.expect(1, a, 1)
	b.expect(10, a, 0)
}

func TestAMinimisedQueryDoesNotHoldTheWholeHost(t *testing.T) {
	b := newBench(t, 1)
	wide, narrow := ssh(1), ssh(1)
	narrow.Only = policy.Service{Proto: nat.UDP, Ports: policy.PortRange{First: 9, Last: 9}}
	narrow.Needs = []policy.Service{narrow.Only}
	b.reserve(wide, resolver(1), nil)
	b.reserve(narrow, resolver(1), nil)
	b.expect(1, b.reserve(ssh(2), resolver(1), nil), 2)
}

func TestClientSubnetsShareAnAddress(t *testing.T) {
	b := newBench(t, 1)
	for host, client := range map[int]int{1: 0x100, 2: 0x200} {
		by := resolver(1)
		by.Subnet = netip.PrefixFrom(ip(3, client), 24)
		b.reserve(ssh(host), by, nil)
	}
	b.expect(0x300, b.addrs[0], 0)
	b.expect(0x101, b.addrs[0], 1)
	b.expect(0x201, b.addrs[0], 2)
}

func TestAHostStaysWhereItsClientsAre(t *testing.T) {
	b := newBench(t, 3)
	homes := make(map[int]netip.Addr)
	for round := range 30 {
		host := 1 + round*7%3
		a := b.reserve(ssh(host), resolver(1), nil)
		if b.expect(round, a, host); homes[host].IsValid() && homes[host] != a {
			t.Fatalf("host %d moved from %v to %v", host, homes[host], a)
		}
		homes[host] = a
		b.wait(time.Second)
	}
	if homes[1] == homes[2] || homes[2] == homes[3] || homes[1] == homes[3] {
		t.Errorf("with an address for each, the hosts are at %v", homes)
	}
}

func TestForgingAResolverDoesNotSpoilItsName(t *testing.T) {
	b := newBench(t, 20)
	for host := range 20 {
		b.reserve(ssh(host+1), Requester{Addr: resolver(1).Addr}, nil)
	}
	b.wait(holdTime)
	b.reserve(ssh(1), Requester{Addr: resolver(1).Addr}, ErrChallenge)
	for host := range 10 {
		b.reserve(ssh(host+1), resolver(1), nil)
	}
	b.reserve(ssh(11), resolver(1), ErrWait) // half the pool, until it has proved itself
	b.wait(holdTime)
	b.wait(time.Minute)
	b.reserve(ssh(1), Requester{Addr: resolver(2).Addr}, nil)
}

// An honest client arrives every 100 ms for 20 hosts behind 3 addresses, while
// 1,000 queries a second are never claimed.
func TestHonestClientsGetThroughAFlood(t *testing.T) {
	for name, flooder := range map[string]func(r *rand.Rand) Requester{
		"forged sources":    func(r *rand.Rand) Requester { return Requester{Addr: ip(9, r.IntN(1<<24))} },
		"forged as ours":    func(*rand.Rand) Requester { return Requester{Addr: resolver(1).Addr} },
		"one real resolver": func(*rand.Rand) Requester { return resolver(2) },
		"fifty of them":     func(r *rand.Rand) Requester { return resolver(2 + r.IntN(50)) },
		"through ours, with client subnets": func(*rand.Rand) Requester {
			return Requester{Addr: resolver(1).Addr, Verified: true, Subnet: netip.PrefixFrom(ip(9, 0), 24)}
		},
	} {
		t.Run(name, func(t *testing.T) {
			b, r := newBench(t, 3), rand.New(rand.NewPCG(1, 1))
			if name == "fifty of them" { // until they have wasted a hold, a stranger looks like one more
				b.expect(0, b.reserve(ssh(1), resolver(1), nil), 1)
			}
			type client struct {
				n, host int
				since   time.Time
				addr    netip.Addr
			}
			var waiting []client
			var served, total int
			for ms := range 30000 {
				b.wait(time.Millisecond)
				_, _ = b.Reserve(b.now, b.addrs, ssh(1+r.IntN(20)), flooder(r))
				if ms%100 == 0 && ms < 28000 {
					total++
					waiting = append(waiting, client{n: total, host: 1 + r.IntN(20), since: b.now})
				}
				still := waiting[:0]
				for _, c := range waiting {
					switch age := b.now.Sub(c.since); {
					case c.addr.IsValid() && age >= 30*time.Millisecond:
						if b.connect(ip(3, c.n), c.addr) == c.host {
							served++
						}
						continue
					case !c.addr.IsValid() && age > 1500*time.Millisecond:
						continue
					case !c.addr.IsValid():
						if c.addr, _ = b.Reserve(b.now, b.addrs, ssh(c.host), resolver(1)); c.addr.IsValid() {
							c.since = b.now
						}
					}
					still = append(still, c)
				}
				waiting = still
			}
			t.Logf("%d of %d were served", served, total)
			if served*100 < total*99 {
				t.Errorf("too few: %v", b.events)
			}
		})
	}
}

func TestTablesAreBounded(t *testing.T) {
	b := newBench(t, 1)
	for n := range maxStandings + 1000 {
		b.expect(n, b.reserve(ssh(1), resolver(n), nil), 1)
	}
	if _, ties := b.Len(); ties != maxHostTies || len(b.byKey) != maxStandings || b.events["tie_limit"] == 0 {
		t.Errorf("%d ties and %d standings", ties, len(b.byKey))
	}
	b.expect(0, b.reserve(ssh(2), resolver(0), nil), 2)
	b.expect(0, b.addrs[0], 2)
	for n := range 1000 {
		b.reserve(ssh(1), resolver(n), nil)
	}
	if holds, _ := b.Len(); holds != maxHostHolds {
		t.Errorf("%d holds for one host", holds)
	}
	b.Forget(b.now, 1)
	if holds, ties := b.Len(); holds != 0 || ties != 1 {
		t.Errorf("%d holds and %d ties are left", holds, ties)
	}
}

func TestOneHostsHoldsLeaveRoomForAnother(t *testing.T) {
	b := newBench(t, 1)
	for i := range maxAddrHolds {
		b.reserve(ssh(1), resolver(i), nil)
	}
	if holds, _ := b.Len(); holds != maxHostHolds || b.events["hold_limit"] != maxAddrHolds-maxHostHolds {
		t.Errorf("%d holds, and the events %v", holds, b.events)
	}
	other := Offer{Host: 2, Needs: []policy.Service{{Proto: nat.TCP, Ports: policy.PortRange{First: 25, Last: 25}}}}
	b.reserve(other, resolver(0), nil)
	if holds, _ := b.Len(); holds != maxHostHolds+1 {
		t.Errorf("another host got no hold: there are %d", holds)
	}
}
