package install

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"testing"

	"customeredge/testenv/internal/bedtest"
	"customeredge/testenv/internal/rootfs"
	"customeredge/testenv/internal/testbed"
)

var check = bedtest.Check

// local runs a script in the repository, on the machine itself.
func local(t *testing.T, script string, args ...string) string {
	t.Helper()
	cmd := exec.CommandContext(t.Context(), "sh", append([]string{"-ec", "exec 2>&1\n" + script, "sh"}, args...)...)
	cmd.Dir = repository(t)
	out, err := cmd.Output()
	if err != nil {
		t.Fatalf("%s: %v\n%s", script, err, out)
	}
	return string(out)
}

func repository(t *testing.T) string {
	t.Helper()
	dir, err := filepath.Abs("../../..")
	check(t, err)
	return dir
}

// A router is a host with a system of its own to install on, and a stand-in for systemd.
type router struct {
	*testbed.Host
	t       *testing.T
	holder  *testbed.Process // keeps the mounts
	manager *manager
}

// workDir is the same in every run, as Go's build cache goes by the path.
const workDir = "/usr/local/src"

// systemctl hands its arguments to the manager, whose socket goes in place of %q.
const systemctl = `#!/bin/sh
case "$*" in enable* | 'disable --now ces') "$0.real" --root=/ $1 ces; esac
exec curl -sS --fail-with-body --unix-socket %q -d "$*" http://systemd/
`

func newRouter(t *testing.T, h *testbed.Host) *router {
	t.Helper()
	bedtest.Need(t, "curl", "nsenter", "setpriv", "unshare")
	r := &router{Host: h, t: t}
	r.manager = newManager(r)
	r.holder = rootfs.Mount(t, h, fmt.Sprintf(systemctl, r.manager.control))
	bedtest.Must(h.Run(t.Context(), "nsenter", "-m", "-t", fmt.Sprint(r.holder.PID()), "sh", "-ec", `rm -rf "$0"; mkdir -p "$0"`, workDir))(t)
	return r
}

// newInstalledRouter has the binary under test, without the cost of building it again.
func newInstalledRouter(t *testing.T, h *testbed.Host) *router {
	t.Helper()
	r := newRouter(t, h)
	r.sh(rootfs.Install(t))
	return r
}

// enter returns the arguments with which nsenter runs a script on the router.
func (r *router) enter(script string, args ...string) []string {
	const prelude = "exec 2>&1; cd " + workDir + "; PATH=/usr/local/sbin:/usr/sbin:/sbin:$PATH\n"
	return append([]string{"-m", "-t", fmt.Sprint(r.holder.PID()), "sh", "-ec", prelude + script, "sh"}, args...)
}

func (r *router) try(script string, args ...string) (string, error) {
	return r.Run(r.t.Context(), "nsenter", r.enter(script, args...)...)
}

// shell is try as a guide.Shell.
func (r *router) shell(script string) (string, error) { return r.try(script) }

// inClone is a guide.Shell in the repository, where make takes the binary under test and builds none.
func (r *router) inClone(script string) (string, error) {
	const prelude = `dist=$PWD; mkdir native; cp "$2" native/ces; cd "$1"; make() { command make -o native DIST="$dist" "$@"; }`
	return r.try(prelude+"\n"+script, repository(r.t), bedtest.CES(r.t))
}

func (r *router) sh(script string, args ...string) string {
	r.t.Helper()
	out, err := r.try(script, args...)
	if err != nil {
		r.t.Fatalf("%s: %v\n%s", script, err, out)
	}
	return out
}

func (r *router) readFile(path string) (string, error) {
	data, err := os.ReadFile(fmt.Sprintf("/proc/%d/root%s", r.holder.PID(), path))
	return string(data), err
}

// networkState is what "ces down" must restore.
func (r *router) networkState() string {
	return r.sh("nft list ruleset; ip -4 rule; ip -4 route show table all; tc qdisc; ls /sys/fs/bpf; grep . /proc/sys/net/ipv4/conf/*/forwarding")
}

// twoSites is the drawing in docs/guides/two-sites.md, with a public host.
func twoSites() *testbed.Topology {
	topo := testbed.Standard().Keep("dns", "hostd")
	topo.AddSite("east", "east.example.com", "198.51.100.1").AddRealm("lan0", "10.1.0.1/24").AddStranger("pc", "10.1.0.120")
	topo.AddSite("west", "west.example.com", "198.51.100.2").AddRealm("lan0", "10.1.0.1/24").AddStranger("web", "10.1.0.120")
	return topo
}
