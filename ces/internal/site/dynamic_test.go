package site_test

import (
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"net/netip"
	"slices"
	"testing"

	"customeredge/ces/internal/chore"
	"customeredge/ces/internal/dhcp"
	"customeredge/ces/internal/parttest"
	"customeredge/ces/internal/reason"
	"customeredge/ces/internal/site"
	"customeredge/dnsproxy"
	"customeredge/nat"
)

func finish(r *parttest.Rig) {
	for r.Site.Hosts.Busy() {
		r.Site.Hosts.Work(r.Now)
	}
}

func mac(n int) string { return fmt.Sprintf("02:00:00:00:%02x:%02x", n>>8, n&0xff) }

func TestALaterDHCPFileRemovesWhatAnUnfinishedOneAdds(t *testing.T) {
	r := parttest.New(t, config)
	r.Site.Hosts.SetDHCP("office", []dhcp.Lease{{Name: "laptop", Addr: addr("10.1.0.50"), MAC: mac(9)}})
	r.Site.Hosts.SetDHCP("office", nil)
	finish(r)
	if h := r.Site.Hosts.ByName("laptop"); h != nil {
		t.Errorf("laptop is still at %v", h.Address)
	}
}

func TestADHCPClientGetsOnlyANameThatIsFree(t *testing.T) {
	r := parttest.New(t, config)
	r.Site.Hosts.SetDHCP("office", []dhcp.Lease{
		{Name: "pc", Addr: addr("10.1.0.50"), MAC: mac(7)},
		{Name: "printer", Addr: addr("10.1.0.51"), MAC: mac(8)},
		{Name: "anything", Addr: addr("10.1.0.52"), MAC: mac(1)},
		{Name: "laptop", Addr: addr("10.1.0.53"), MAC: mac(9)},
		{Name: "squatter", Addr: addr("10.1.0.10"), MAC: mac(10)},
	})
	finish(r)
	parttest.Equal(t, "a fixed host", r.Host("pc").Address, addr("10.1.0.10"))
	parttest.Equal(t, "a host with a MAC", r.Host("printer").Address, addr("10.1.0.52"))
	parttest.Equal(t, "a free name", r.Host("laptop").Address, addr("10.1.0.53"))
	parttest.Equal(t, "a client at a fixed address", r.Site.Hosts.ByName("squatter"), nil)
}

func TestAnUpdateComesAfterTheDHCPFileAndWaitsForTheDisk(t *testing.T) {
	r := parttest.New(t, config)
	r.Disk.Slow = true
	r.Site.Hosts.SetDHCP("office", []dhcp.Lease{{Name: "laptop", Addr: addr("10.1.0.50"), MAC: mac(9)}})
	u := dnsproxy.Update{Realm: "office", Changes: []dnsproxy.Change{{Name: "laptop", Addr: addr("10.1.0.60")}}}
	if wait, _ := reason.WaitIn(r.Site.Hosts.Update(r.Now, u)); !wait.IsForDisk() {
		t.Error("the update did not wait for the disk")
	}
	r.Disk.Sync()
	r.Must(r.Site.Hosts.Update(r.Now, u))
	finish(r)
	parttest.Equal(t, "the address", r.Host("laptop").Address, addr("10.1.0.60"))

	u.Changes[0].Name = "pc"
	if err := r.Site.Hosts.Update(r.Now, u); !errors.Is(err, dnsproxy.ErrDenied) {
		t.Errorf("an update of a fixed host gives %v", err)
	}
}

// randomDHCP returns a file of a few steps, in which machines take each other's
// names and addresses.
func randomDHCP(random *rand.Rand) (file []dhcp.Lease) {
	const machines = 2 * chore.Step
	for i := range machines {
		l := dhcp.Lease{Name: fmt.Sprint("m", i), Addr: netip.AddrFrom4([4]byte{10, 1, byte(i >> 8), byte(i)}), MAC: mac(i)}
		switch other := random.IntN(machines); random.IntN(10) {
		case 0, 1:
			continue
		case 2:
			l.Name = fmt.Sprint("m", other)
		case 3:
			l.MAC = mac(other)
		case 4:
			l.Name = ""
		}
		file = append(file, l)
	}
	random.Shuffle(len(file), func(i, j int) { file[i], file[j] = file[j], file[i] })
	return file
}

func departures(r *parttest.Rig, seen map[nat.ID]bool) {
	for id := range r.Site.Hosts.Departed() {
		seen[id] = true
	}
}

func describe(hosts *site.Hosts) (lines []string) {
	for h := range hosts.All() {
		isThere := hosts.At(h.Realm, h.Address) == h
		lines = append(lines, fmt.Sprint(h.Name, h.ID, h.Address, isThere))
	}
	slices.Sort(lines)
	return lines
}

func TestDHCPFilesInStepsComeToTheSameAsEachAtOnce(t *testing.T) {
	for seed := range uint64(8) {
		random := rand.New(rand.NewPCG(seed, 0))
		stepped, naive := parttest.New(t, config), parttest.New(t, config)
		gone, wantGone := make(map[nat.ID]bool), make(map[nat.ID]bool)
		for range 6 {
			file := randomDHCP(random)
			naive.Site.Hosts.SetDHCP("office", file)
			finish(naive)
			departures(naive, wantGone)

			stepped.Site.Hosts.SetDHCP("office", file)
			for range random.IntN(8) {
				stepped.Site.Hosts.Work(stepped.Now)
				departures(stepped, gone)
			}
		}
		finish(stepped)
		departures(stepped, gone)
		if !slices.Equal(describe(stepped.Site.Hosts), describe(naive.Site.Hosts)) {
			t.Errorf("seed %d: the %d hosts differ from the naive %d", seed, stepped.Site.Hosts.Len(), naive.Site.Hosts.Len())
		}
		if !slices.Equal(stepped.Disk.Hosts(), naive.Disk.Hosts()) {
			t.Errorf("seed %d: the disks differ", seed)
		}
		if len(gone) == 0 || !maps.Equal(gone, wantGone) {
			t.Errorf("seed %d: %d hosts departed, and the naive %d", seed, len(gone), len(wantGone))
		}
	}
}
