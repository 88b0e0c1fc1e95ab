package uplinks

import (
	"fmt"
	"os"
	"regexp"
	"testing"

	"customeredge/testenv/internal/bedtest"
	"customeredge/testenv/internal/testbed"
)

// private keeps the manual's commands from changing this machine's /etc and /run.
const private = `mkdir upper && mount -t tmpfs tmpfs upper && mkdir upper/etc upper/work
mount -t overlay overlay -o "lowerdir=/etc,upperdir=$PWD/upper/etc,workdir=$PWD/upper/work" /etc
mount -t tmpfs tmpfs /run/netns
`

func TestOneMachineAsTheManualHasIt(t *testing.T) {
	t.Parallel()
	bedtest.Need(t, "curl", "vsftpd", "nsenter")
	manual := bedtest.Must(os.ReadFile("../../../docs/uplinks.md"))(t)
	commands := regexp.MustCompile("(?s)```sh\n(.*?)```").FindSubmatch(manual)[1]

	topo := anchor(topology("gwb", "hostd")).Keep("dns", "router", "gwa", "gwb", "hostd")
	laptop := topo.Node("gwa").Gateway
	laptop.Realms, laptop.Hosts = []*testbed.Realm{{Name: "apps", Interface: "apps0"}}, nil
	bed := bedtest.Wire(t, topo)
	shell := bedtest.Must(bed.Host("gwa").Start("sh", "-ec", private+string(commands)+"echo done; exec sleep 300"))(t)
	bedtest.Must(shell.WaitOutput(t.Context(), "done\n"))(t)
	check(t, bed.Start(t.Context()))
	w := world{bed, t, bed.Gateway("gwa"), bed.Gateway("gwb")}
	w.awaitPaths(2)

	server := w.Host("hostd")
	bedtest.Must(server.StartFTP(t.Context()))(t)
	seen := bedtest.Must(server.Capture("eth0"))(t)
	sum := bedtest.Must(w.a.Publish("big", 2<<20))(t)
	upload := bedtest.Must(w.a.Host.Start("nsenter", "-m", "-t", fmt.Sprint(shell.PID()), "ip", "netns", "exec", "apps",
		"curl", "-sS", "--limit-rate", "1M", "-P", "-", "-T", w.a.Path("files/big"), "ftp://hostd.public.test/incoming/"))(t)
	bedtest.Must(seen.Wait(t.Context(), func(p testbed.Packet) bool { return len(p.Data()) > 1000 }))(t)
	w.cutFibre()
	check(t, upload.Wait(t.Context()))
	w.awaitUse(mobileAddr)
	if bedtest.Must(server.Checksum("files/incoming/big"))(t) != sum {
		t.Error("the upload is corrupt")
	}
	w.wantOnlyAnchor(seen)
}
