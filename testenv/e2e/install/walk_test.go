package install

import (
	"regexp"
	"strings"
	"testing"

	"customeredge/testenv/internal/bedtest"
	"customeredge/testenv/internal/guide"
	"customeredge/testenv/internal/testbed"
)

var token = regexp.MustCompile(`ces1:\S+`)

type sites struct {
	bed        *testbed.Bed
	east, west *router
}

func newSites(t *testing.T) sites {
	t.Helper()
	bedtest.Need(t, "unbound", "nft", "git", "make", "dpkg")
	bed := bedtest.Wire(t, twoSites())
	check(t, bed.StartResolvers(t.Context()))
	check(t, bed.Host("web").StartHTTP(80))
	return sites{bed, newRouter(t, bed.Host("east")), newRouter(t, bed.Host("west"))}
}

// walk follows the guide to two sites. Each of its two ways to install has a test, which passes over the other.
func (s sites) walk(t *testing.T, way string, install func(r *router, script string)) {
	t.Helper()
	var g *guide.Guide
	otherWay := func(string) (string, error) { return "", nil }
	places := guide.Places{
		"deb": otherWay, "source": otherWay,
		"pc":   guide.On(t, s.bed.Host("pc")),
		"west": s.west.shell,
		"east": func(script string) (string, error) {
			return s.east.shell(strings.ReplaceAll(script, "TOKEN", token.FindString(g.Output())))
		},
	}
	places[way] = func(script string) (string, error) {
		install(s.east, script)
		install(s.west, script)
		return "", nil
	}
	g = guide.Open(t, "two-sites", places)
	bedtest.Contains(t, g.Finish(), "web sees 198.18.", "peer-out", "east.example.com. IN NS ns.east.example.com.\nns.east.example.com. IN A 198.51.100.1\n")
	// The inviter's gateway wrote this from inside the unit's sandbox.
	s.west.sh("test -s /etc/ces/ces.yaml.d/peer-east.example.com.yaml; ! grep east /etc/ces/ces.yaml")
	s.east.sh("test -L /etc/systemd/system/multi-user.target.wants/ces.service")
}

const leftovers = "find /usr/sbin /usr/local/sbin /usr/share/doc /usr/share/man/man8 /usr/local/share /usr/local/lib/systemd /lib/systemd/system /etc/systemd " +
	`-maxdepth 3 \( -name ces -o -name 'ces.*' -o -name _ces \) 2>/dev/null || true`

func (r *router) isClean(before string) {
	r.t.Helper()
	if after := r.networkState(); after != before {
		r.t.Errorf("before:\n%s\nafter removal:\n%s", before, after)
	}
	if files := r.sh(leftovers); files != "" || r.manager.pid() != 0 {
		r.t.Errorf("left behind: process %d, and %s", r.manager.pid(), files)
	}
	r.sh("test -s /etc/ces/ces.yaml; test -s /var/lib/ces/key")
}

func TestFromThePackage(t *testing.T) {
	t.Parallel()
	s, dist := newSites(t), t.TempDir()
	local(t, `make deb DIST="$1" VERSION=1.2.3`, dist)
	for arch, machine := range map[string]string{"amd64": "3e", "arm64": "b7", "armhf": "28"} {
		out := local(t, `cd "$1"; dpkg-deb -f ces_1.2.3_$2.deb; dpkg-deb -x ces_1.2.3_$2.deb $2/tree; od -An -tx1 -j18 -N1 $2/tree/usr/sbin/ces`, dist, arch)
		bedtest.Contains(t, out, "Architecture: "+arch, "\n "+machine+"\n") // ELF's e_machine
	}
	before := s.east.networkState()
	s.walk(t, "deb", func(r *router, script string) {
		bedtest.Contains(t, r.sh(`cp "$1"/*.deb .; `+script+"ces version; dpkg --verify ces", dist), `run "ces init"`, "ces 1.2.3 ")
		if r.manager.pid() != 0 {
			t.Error("installing started a gateway")
		}
	})

	exchange, old := connectOut(t, s.bed), s.east.manager.pid()
	exchange()
	s.east.sh(`dpkg -i ces_*_"$(dpkg --print-architecture)".deb`)
	if now := s.east.manager.pid(); now == old || now == 0 {
		t.Errorf("the daemon was process %d, and after an upgrade is %d", old, now)
	}
	exchange()

	bedtest.Contains(t, s.east.sh("dpkg --purge ces </dev/null"), "Keeping /etc/ces", "Keeping /var/lib/ces")
	s.east.isClean(before)
	// Removal must undo the set-up even if the config has gone.
	if rules := s.west.sh("rm /etc/ces/ces.yaml; dpkg --remove ces >log 2>&1; nft list ruleset"); rules != "" {
		t.Errorf("after removal: %s", rules)
	}
}

func TestFromAClone(t *testing.T) {
	t.Parallel()
	s, origin := newSites(t), t.TempDir()
	// The repository to clone has the files as they are now, committed or not.
	local(t, `git init -q --bare "$1"; export GIT_DIR="$1" GIT_WORK_TREE="$PWD"; git add -A
		git -c user.name=test -c user.email=test@example.com -c commit.gpgsign=false commit -qm Test; git update-ref refs/tags/v4.5.6 HEAD`, origin)
	env := local(t, `for v in GOCACHE GOMODCACHE GOFLAGS; do echo "export $v='$(go env $v)'"; done`) + "export GOPROXY=off\n"
	before := s.east.networkState()
	s.walk(t, "source", func(r *router, script string) {
		bedtest.Contains(t, r.sh(env+strings.ReplaceAll(script, "URL", "file://"+origin)+"ces version"), "ces 4.5.6 ")
	})
	bedtest.Contains(t, s.east.sh("make -C ces uninstall"), "Keeping /var/lib/ces")
	s.east.isClean(before)
}

func TestStagedInstall(t *testing.T) {
	t.Parallel()
	bedtest.Need(t, "make", "man")
	stage, dist, ces := t.TempDir(), t.TempDir(), bedtest.CES(t)
	local(t, `mkdir "$2/native"; cp "$3" "$2/native/ces"; make -o native install DESTDIR="$1" DIST="$2" PREFIX=/opt/x`, stage, dist, ces)
	bedtest.Contains(t, local(t, `cat "$1/opt/x/lib/systemd/system/ces.service"`, stage), "ExecStart=/opt/x/sbin/ces run\n")
	local(t, `diff -r docs "$1/opt/x/share/doc/ces/docs"`, stage)

	page := local(t, `LC_ALL=C man --warnings -l "$1/opt/x/share/man/man8/ces.8.gz"`, stage)
	if strings.Contains(page, "warning:") {
		t.Errorf("the man page has mistakes:\n%s", page)
	}
	bedtest.Contains(t, page, "ces key switch", "--uplink INTERFACE", "--config FILE")
	_, list, _ := strings.Cut(local(t, `"$1" --help`, ces), "Available Commands:")
	for _, m := range regexp.MustCompile(`(?m)^  ([a-z]+) `).FindAllStringSubmatch(list, -1) {
		if m[1] != "help" {
			bedtest.Contains(t, page, "\n   ces "+m[1])
		}
	}
	bedtest.Contains(t, local(t, `cd "$1/opt/x"; bash -c '. share/bash-completion/completions/ces; complete -p ces'; sbin/ces __complete doc`, stage), "__start_ces", "doctor\t")

	if left := local(t, `make -s uninstall DESTDIR="$1" PREFIX=/opt/x; find "$1" -type f`, stage); strings.Contains(left, stage) {
		t.Errorf("uninstall left: %s", left)
	}
}
