package install

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"testing"

	"customeredge/testenv/internal/bedtest"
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

const overlays = `
mount -t tmpfs layers "$1"
cp /etc/resolv.conf /etc/hosts /etc/nsswitch.conf "$1"
for dir in /etc /usr /var /lib /sbin; do
	[ ! -L $dir ] || continue
	mkdir "$1$dir" "$1$dir.work"
	mount -t overlay overlay -o "lowerdir=$dir,upperdir=$1$dir,workdir=$1$dir.work" $dir
done
cp --remove-destination "$1/resolv.conf" "$1/hosts" "$1/nsswitch.conf" /etc
mount -t tmpfs run /run
mount -t bpf bpf /sys/fs/bpf
rm -rf /etc/ces /var/lib/ces /usr/local/src /usr/sbin/policy-rc.d /var/lib/man-db/auto-update
mkdir -p /run/systemd/system /usr/local/src
real=$(command -v systemctl)
mv "$real" "$real.real"
cat >"$real" <<END
#!/bin/sh
case "\$*" in enable* | 'disable --now ces') $real.real --root=/ \$1 ces; esac
exec curl -sS --fail-with-body --unix-socket $2 -d "\$*" http://systemd/
END
chmod +x "$real"
echo mounted
exec sleep infinity
`

func newRouter(t *testing.T, h *testbed.Host) *router {
	t.Helper()
	bedtest.Need(t, "curl", "nsenter", "setpriv", "systemctl", "unshare")
	r := &router{Host: h, t: t}
	r.manager = newManager(r)
	var err error
	r.holder, err = h.Start("sh", "-ec", overlays, "sh", t.TempDir(), r.manager.control)
	check(t, err)
	_, err = r.holder.WaitOutput(t.Context(), "mounted")
	check(t, err)
	return r
}

// newInstalledRouter has the binary under test, without the cost of building it again.
func newInstalledRouter(t *testing.T, h *testbed.Host) *router {
	t.Helper()
	r := newRouter(t, h)
	r.sh(`"$1/scripts/install-files" install "" /usr/local "$2" "$2"`, repository(t), bedtest.CES(t))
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
