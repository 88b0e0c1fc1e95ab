package upkeep

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"customeredge/testenv/internal/bedtest"
	"customeredge/testenv/internal/testbed"
	"customeredge/testenv/internal/traffic"
)

// saysSo wants each text in the log, in "ces status" and in "ces doctor".
func saysSo(t *testing.T, g *testbed.Gateway, texts ...string) {
	t.Helper()
	for _, text := range texts {
		bedtest.Must(g.Daemon.WaitOutput(t.Context(), "(WARN|ERROR).*"+text))(t)
	}
	bedtest.Contains(t, bedtest.Must(g.CES(t.Context(), "status"))(t), texts...)
	out, _ := g.CES(t.Context(), "doctor") // it fails if one is a fault
	bedtest.Contains(t, out, texts...)
}

func awaitNoFault(t *testing.T, g *testbed.Gateway) {
	t.Helper()
	bedtest.Until(t, func() error {
		s, err := g.Status(t.Context())
		if err == nil && len(s.Faults) > 0 {
			err = fmt.Errorf("%s still has %+v", g.Name, s.Faults)
		}
		return err
	})
}

// A disk is a small file system of the test's own.
type disk string

func newDisk(t *testing.T) disk {
	t.Helper()
	bedtest.Need(t)
	dir := t.TempDir()
	check(t, unix.Mount("tmpfs", dir, "tmpfs", 0, "size=1m"))
	t.Cleanup(func() { check(t, unix.Unmount(dir, unix.MNT_DETACH)) })
	return disk(dir)
}

func (d disk) path(name string) string { return filepath.Join(string(d), name) }

func (d disk) setFull(t *testing.T, full bool) {
	t.Helper()
	if !full {
		check(t, os.Remove(d.path("filler")))
	} else if err := os.WriteFile(d.path("filler"), make([]byte, 2<<20), 0o600); !errors.Is(err, syscall.ENOSPC) {
		t.Fatalf("filling the disk ended with %v", err)
	}
}

// setReadOnly changes the file system, as the kernel does after an error, and not its mount.
func (d disk) setReadOnly(t *testing.T, readOnly bool) {
	t.Helper()
	fd := bedtest.Must(unix.Fspick(unix.AT_FDCWD, string(d), unix.FSPICK_CLOEXEC))(t)
	defer unix.Close(fd)
	check(t, unix.FsconfigSetFlag(fd, map[bool]string{true: "ro", false: "rw"}[readOnly]))
	check(t, unix.FsconfigReconfigure(fd))
}

func TestADiskThatCannotBeWrittenAtBoot(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		set    func(disk, *testing.T, bool)
		cause  string
		hasRun bool
	}{
		"full":                        {disk.setFull, "no space left on device", true},
		"read-only":                   {disk.setReadOnly, "read-only file system", true},
		"full at the very first boot": {disk.setFull, "no space left on device", false},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			d := newDisk(t)
			bed := bedtest.Wire(t, topology("twin", "hostd"))
			gw, hosta := bed.Gateway("gwa"), bed.Host("hosta")
			gw.Config.StateDir = d.path("state")
			const sysctls = "cd /proc/sys/net/ipv4; grep . conf/lan*/forwarding fwmark_reflect"
			before, working := sh(t, gw.Host, sysctls), []traffic.Path{traffic.Public}
			if c.hasRun {
				check(t, gw.Start(t.Context()))
				lookup(t, hosta, "twin.cesa.test")
				lookup(t, bed.Host("twin"), "hosta.cesa.test")
				working = append(working, traffic.Local)
				bedtest.Must(gw.CES(t.Context(), "down"))(t) // as a reboot would
				check(t, gw.Daemon.Wait(t.Context()))
			}

			c.set(d, t, true)
			check(t, bed.Start(t.Context()))
			traffic.Check(t, bed, gw, working...)
			saysSo(t, gw, c.cause)
			if name != "full" { // where state.db may have room to spare
				if a, err := hosta.Lookup(t.Context(), "guest1.cesa.test"); err == nil {
					t.Errorf("%v was answered, and cannot have been stored", a)
				}
			}

			c.set(d, t, false)
			awaitNoFault(t, gw)
			proxy := lookup(t, hosta, "guest1.cesa.test")
			gw.Kill()
			check(t, gw.Start(t.Context()))
			if now := lookup(t, hosta, "guest1.cesa.test"); now != proxy {
				t.Errorf("guest1 was %s, and is now %s", proxy, now)
			}
			bedtest.Must(gw.CES(t.Context(), "down"))(t)
			if after := sh(t, gw.Host, sysctls); after != before {
				t.Errorf("the sysctls were\n%s\nand are now\n%s", before, after)
			}
		})
	}
}

// A program on a bed has its own copy of the mounts, as a unit has.
func TestAUnitStartsAnewAfterARemount(t *testing.T) {
	t.Parallel()
	d := newDisk(t)
	gw := bedtest.Wire(t, topology()).Gateway("gwa")
	gw.Config.StateDir = d.path("state")
	check(t, gw.WriteConfig(t.Context()))
	check(t, unix.Mount("", string(d), "", unix.MS_REMOUNT|unix.MS_RDONLY, ""))
	unit := bedtest.Must(gw.Host.Start("env", "NOTIFY_SOCKET="+gw.Path("notify"), bedtest.CES(t), "run", "-c", testbed.ConfigFile))(t)
	bedtest.Must(unit.WaitOutput(t.Context(), "cannot store state"))(t)
	check(t, unix.Mount("", string(d), "", unix.MS_REMOUNT, ""))
	bedtest.Contains(t, fmt.Sprint(unit.Wait(t.Context())), "exit status 1", "can be written again")
}

func TestInterfacesThatComeLate(t *testing.T) {
	t.Parallel()
	for _, coexist := range []bool{false, true} {
		t.Run(fmt.Sprint("coexist=", coexist), func(t *testing.T) {
			t.Parallel()
			bed := bedtest.Wire(t, topology("twin", "guest1", "hostd", "gwb", "hostb"))
			gw := bed.Gateway("gwa")
			gw.Config.Coexist, gw.Config.Peers[0].Locators = coexist, []string{"198.51.100.2"}
			sh(t, gw.Host, `for i in wan0 lan2; do ip link set $i down; ip link set $i name late-$i; done; ip address flush lan1`)
			check(t, bed.Start(t.Context()))
			saysSo(t, gw, "there is no interface wan0", "there is no interface lan2", "lan1 has no IPv4 address")
			lookup(t, bed.Host("hosta"), "twin.cesa.test")

			check(t, bedtest.Reload(t, gw))
			gw.Config.Realms[0].Interface = "lam0"
			bedtest.Contains(t, fmt.Sprint(bedtest.Reload(t, gw)), `no interface "lam0"`, "nothing has changed")

			sh(t, gw.Host, "ip address add 10.1.0.1/24 dev lan1")
			bedtest.AwaitName(t, bed.Host("twin"), "hosta.cesa.test")
			traffic.Check(t, bed, gw, traffic.Local)

			sh(t, gw.Host, `for i in wan0 lan2; do ip link set late-$i name $i up; done; ip route add default via 198.51.100.254`)
			awaitNoFault(t, gw)
			bedtest.AwaitName(t, bed.Host("guest1"), "hostd.public.test")
			awaitPeer(t, gw)
			traffic.Check(t, bed, gw, traffic.Public, traffic.Peer, traffic.Path{From: "guest1", To: "hostd", Name: "hostd.public.test", Kind: "public-out"})
		})
	}
}

// With coexist, an interface that is not in the config is the kernel's. A realm's must
// not pass for one in the time before the gateway has noticed it.
func TestALateRealmIsClosedUntilItIsServed(t *testing.T) {
	t.Parallel()
	bed := bedtest.Wire(t, topology("guest1", "hostd"))
	gw, hostd := bed.Gateway("gwa"), bed.Host("hostd")
	gw.Config.Coexist = true
	bedtest.Sysctl(t, gw.Host, "ipv4/ip_forward", "1")
	sh(t, gw.Host, "ip link set lan2 down; ip link set lan2 name late")
	sh(t, hostd, "ip route add 10.2.0.0/24 via 198.51.100.1")
	check(t, bed.Start(t.Context()))
	check(t, gw.Daemon.Freeze(t.Context()))
	sh(t, gw.Host, "ip link set late name lan2 up")

	sh(t, bed.Host("guest1"), "ping -c 1 -w 30 10.2.0.1; ! ping -c 2 -i 0.2 -W 0.5 198.51.100.100")
	if echoes := sh(t, hostd, "nstat -asz IcmpInEchos"); strings.Fields(echoes)[2] != "0" {
		t.Errorf("a ping has left the site untranslated: %s", echoes)
	}
}

func TestALateRoute(t *testing.T) {
	t.Parallel()
	bed := bedtest.Wire(t, topology("hostd"))
	gw := bed.Gateway("gwa")
	gw.Config.Coexist, gw.Config.Host("hostc").Address = true, "10.7.0.5"
	check(t, bed.Start(t.Context()))
	saysSo(t, gw, "10.7.0.5 is outside realm office")
	traffic.Check(t, bed, gw, traffic.Public)
	sh(t, gw.Host, "ip route add 10.7.0.0/24 via 10.1.0.120 dev lan0")
	awaitNoFault(t, gw)
}

func TestFaultsInWhatASiteCanDoWithout(t *testing.T) {
	t.Parallel()
	bed := bedtest.Wire(t, topology("twin", "hostd"))
	gw := bed.Gateway("gwa")
	gw.Config.Web.Listen, gw.Config.Log.Mappings = "8053", "logs/mappings"
	gw.Config.Realms[0].Leases, gw.Config.Realms[0].PortMapping = "dhcp/leases", true
	web, pcp := bedtest.Must(gw.Listen("127.0.0.1:8053"))(t), bedtest.Must(gw.ListenUDP("10.1.0.1:5351"))(t)
	check(t, gw.WriteFile("state/kernel.json", make([]byte, 100))) // as a power cut may leave it
	check(t, bed.Start(t.Context()))
	traffic.Check(t, bed, gw, traffic.Local, traffic.Public)
	saysSo(t, gw, "8053: bind: address already in use", "5351: bind: address already in use", "logs/mappings: no such file", "dhcp/leases: no such file")
	check(t, bedtest.Reload(t, gw))

	check(t, errors.Join(web.Close(), pcp.Close(), os.Mkdir(gw.Path("logs"), 0o700)))
	check(t, gw.WriteFile("dhcp/leases", []byte("0 02:00:00:00:00:07 10.1.0.207 laptop *\n")))
	awaitNoFault(t, gw)
	bedtest.Contains(t, sh(t, gw.Host, "curl -sS 127.0.0.1:8053/metrics; ss -lnu"), "ces_faults 0", "10.1.0.1%lan0:5351")
	traffic.Public.Open(t, bed, "tcp")
	bedtest.AwaitName(t, bed.Host("hosta"), "laptop.cesa.test")
	bedtest.Until(t, func() error { _, err := gw.Run(t.Context(), "grep", "mapping opened", "logs/mappings"); return err })
}
