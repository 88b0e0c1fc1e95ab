package standby

import (
	"encoding/json"
	"fmt"
	"maps"
	"math/rand/v2"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"
	"github.com/google/go-cmp/cmp/cmpopts"

	"customeredge/ces/internal/algs"
	"customeredge/ces/internal/config"
	"customeredge/ces/internal/ledger"
	"customeredge/ces/internal/portmap"
	"customeredge/ces/internal/reason"
	"customeredge/ces/internal/site"
	"customeredge/ces/internal/state"
	"customeredge/internal/packet"
	"customeredge/nat"
)

// A memoryStream keeps the last message of each slot, as JetStream does.
type memoryStream struct {
	last   uint64
	bySlot map[int]storedMessage
}

type storedMessage struct {
	sequence uint64
	slot     int
	text     []byte
}

func (s *memoryStream) write(t testing.TB, f *Feed, most int) {
	for _, m := range f.take(most) {
		text, err := json.Marshal(m.entry)
		if err != nil {
			t.Fatal(err)
		}
		s.last++
		s.bySlot[m.slot] = storedMessage{s.last, m.slot, text}
	}
}

func (s *memoryStream) readInto(t testing.TB, f *follower, most int) {
	unread := slices.DeleteFunc(slices.Collect(maps.Values(s.bySlot)), func(m storedMessage) bool { return m.sequence <= f.reading.read })
	slices.SortFunc(unread, func(a, b storedMessage) int { return int(a.sequence) - int(b.sequence) })
	for i, m := range unread[:min(most, len(unread))] {
		e, err := decode(m.text)
		if err != nil {
			t.Fatal(err)
		}
		f.take(m.sequence, m.slot, e, i == len(unread)-1)
	}
}

// A memoryStore is a state directory, by key.
type memoryStore map[string]string

const anyBucket = "of a later release"

func (s memoryStore) Put(c state.Change) uint64 {
	if r := c.(state.Record); r.Value == nil {
		delete(s, r.Key)
	} else {
		s[r.Key] = string(r.Value)
	}
	return 0
}

func (s memoryStore) Records() (all []state.Record, _ error) {
	for key, value := range s {
		all = append(all, state.Record{Bucket: anyBucket, Key: key, Value: []byte(value)})
	}
	return all, nil
}

func TestACopyEndsUpWithWhatTheFeedHas(t *testing.T) {
	const keys = 12
	for seed := range uint64(200) {
		r, feed, now := rand.New(rand.NewPCG(seed, 0)), NewFeed(), time.Unix(0, 0)
		want, got := make(memoryStore), memoryStore{"0": "old", "kept": "old", "gone": "old"}
		put := func(record state.Record) { want.Put(record); feed.PutRecord(record) }
		put(state.Record{Bucket: anyBucket, Key: "kept", Value: []byte("new")})
		d, _ := newDisk(got)
		f := &follower{disk: d}
		var stream *memoryStream
		var name string
		beat := func() {
			last, _ := feed.extent()
			f.aimAt(now, beat{Active: true, Stream: name, Last: last})
		}
		for step := range 300 {
			switch record := (state.Record{Bucket: anyBucket, Key: fmt.Sprint(r.IntN(keys))}); {
			case step == 0 || r.IntN(60) == 0:
				stream, name = &memoryStream{bySlot: make(map[int]storedMessage)}, fmt.Sprint(step)
				feed.rewind()
				beat()
			case r.IntN(3) == 0:
				put(record)
			default:
				record.Value = fmt.Append(nil, r.IntN(3))
				put(record)
			}
			stream.write(t, feed, r.IntN(3))
			stream.readInto(t, f, r.IntN(3))
			if beat(); got["kept"] == "" {
				t.Fatalf("seed %d: a record that never changed has left the disk", seed)
			}
			if len(feed.slots) > keys+1 || len(feed.queue) > len(feed.slots) {
				t.Fatalf("seed %d: %d slots, and %d queued", seed, len(feed.slots), len(feed.queue))
			}
		}
		stream.write(t, feed, 1000)
		stream.readInto(t, f, 1000)
		beat()
		if diff := cmp.Diff(want, got); diff != "" || f.whole != f.reading || f.lag(now.Add(time.Second)) != 0 {
			t.Fatalf("seed %d: %+v, and -want +got:\n%s", seed, f, diff)
		}
	}
}

type noDisk struct{}

func (noDisk) Store(state.Change) uint64 { return 0 }

// newSite has its interfaces numbered from first: the uplink, the realms in the order given, and the tunnel.
func newSite(first int, realms ...string) *site.Site {
	cfg := &config.Config{Zone: "a.test", Uplinks: []config.Uplink{{Interface: fmt.Sprint("eth", first)}}}
	ifaces := make(map[string]config.Interface)
	for i := range len(realms) + 2 {
		ifaces[fmt.Sprint("eth", first+i)] = config.Interface{Index: first + i}
	}
	for i, name := range realms {
		cfg.Realms = append(cfg.Realms, config.Realm{Name: name, Interface: fmt.Sprint("eth", first+1+i)})
	}
	s := site.New(time.Time{}, site.Options{Config: cfg, Ledger: &ledger.Ledger{Disk: noDisk{}}, Counters: new(reason.Counters)})
	s.SetInterfaces(time.Time{}, ifaces, fmt.Sprint("eth", first+len(realms)+1))
	return s
}

func ends(a, b nat.Link) [2]nat.Tuple {
	x, y := netip.MustParseAddrPort("10.1.0.9:1000"), netip.MustParseAddrPort("192.0.2.1:21")
	return [2]nat.Tuple{{Link: a, Proto: nat.TCP, Src: x, Dst: y}, {Link: b, Proto: nat.TCP, Src: y, Dst: x}}
}

func sampleFeed(now time.Time) *Feed {
	const uplink, office, lab, tunnel = 10, 11, 12, 13
	feed := NewFeed()
	feed.Site = newSite(uplink, "office", "lab")
	feed.PutFlow(1, packet.Translation{Ends: ends(office, tunnel), MTU: [2]int{1500, 1420}, Granted: true, Metered: true, Shift: [2]packet.Shift{{Seq: 5}}}, true)
	feed.PutFlow(2, packet.Translation{Ends: ends(lab, uplink), Progress: [2]packet.Progress{{Heard: true, Flags: 0x10}}}, false)
	feed.Put(algs.Connection{ID: 1, ALG: "ftp", Ends: ends(lab, uplink), State: []byte("x")})
	feed.Put(algs.Connection{ID: 2, ALG: "ftp", Ends: ends(site.SelfLink, uplink)})
	feed.Put(algs.Connection{ID: 3, Ends: ends(lab, uplink)})
	request := portmap.Request{Link: office, Client: netip.MustParseAddr("10.1.0.9"), Proto: nat.UDP, Port: 7, Suggested: 7000, Nonce: [12]byte{1}}
	feed.PutPortMap(nat.Socket{Port: 7}, request, now.Add(time.Hour))
	feed.PutPortMap(nat.Socket{Port: 8}, request, now)
	return feed
}

func TestLinksAreFoundByTheirPlaceInTheConfig(t *testing.T) {
	now := time.Unix(1e9, 0)
	stream, f := &memoryStream{bySlot: make(map[int]storedMessage)}, &follower{reading: newCopy("")}
	stream.write(t, sampleFeed(now), 100)
	stream.readInto(t, f, 100)

	const uplink, lab, office, tunnel = 11, 12, 13, 14
	there := newSite(uplink, "lab", "office")
	want := Legacy{
		Cached:   []packet.Translation{{Ends: ends(office, tunnel), Granted: true, Metered: true, Shift: [2]packet.Shift{{Seq: 5}}}},
		Carried:  []algs.Connection{{Ends: ends(lab, uplink), Flags: [2]nat.Flags{0x10}}},
		Followed: []algs.Connection{{ID: 1, ALG: "ftp", Ends: ends(lab, uplink), State: []byte("x")}},
		PortMaps: []portmap.Request{{Link: office, Client: netip.MustParseAddr("10.1.0.9"), Proto: nat.UDP, Port: 7, Suggested: 7000, Exact: true, Lifetime: time.Hour, Nonce: [12]byte{1}}},
	}
	if diff := cmp.Diff(want, f.reading.Legacy(now, there), cmpopts.EquateComparable(netip.Addr{}, netip.AddrPort{})); diff != "" {
		t.Errorf("-want +got:\n%s", diff)
	}
	if l := f.reading.Legacy(now, newSite(uplink, "office")); l.Carried[0].Ends[0].Link != 0 {
		t.Errorf("a flow of a realm that is missing is on link %d", l.Carried[0].Ends[0].Link)
	}
	if f.reading.stale = true; f.reading.Legacy(now, there).Followed != nil {
		t.Error("a stale copy gives offsets")
	}
}

func FuzzMessage(f *testing.F) {
	now := time.Unix(1e9, 0)
	feed := sampleFeed(now)
	feed.PutRecord(state.Record{Bucket: "site", Key: "tag_cursor", Value: []byte("7")})
	for _, m := range feed.take(100) {
		text, _ := json.Marshal(m.entry)
		f.Add(text)
	}
	f.Add([]byte(`{"active":true,"stream":"ces-AAAAAAAAAAAAAAAAAAAAAAAAAA","last":9,"digests":{"hosts\u001b":"1"}}`))
	f.Fuzz(func(t *testing.T, text []byte) {
		if b, err := parseBeat(text); err == nil {
			checkPrintable(t, view{partner: b, heard: true})
		}
		e, err := decode(text)
		if err != nil {
			return
		}
		c := newCopy("")
		c.apply(0, e)
		l := c.Legacy(now, feed.Site)
		for _, conn := range slices.Concat(l.Carried, l.Followed) {
			l.Cached = append(l.Cached, packet.Translation{Ends: conn.Ends})
		}
		for _, flow := range l.Cached {
			new(nat.End).SetTuple(flow.Ends[0]) // which panics at an address that is not IPv4
			new(nat.End).SetTuple(flow.Ends[1])
		}
	})
}
