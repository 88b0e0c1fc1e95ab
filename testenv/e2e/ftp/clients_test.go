package ftp

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"customeredge/testenv/internal/testbed"
)

// A mode is the command that sets up a data connection.
type mode string

const (
	port mode = "PORT"
	eprt mode = "EPRT"
	pasv mode = "PASV"
	epsv mode = "EPSV"
)

var modes = []mode{port, pasv, eprt, epsv}

func (m mode) passive() bool  { return m == pasv || m == epsv }
func (m mode) extended() bool { return m == eprt || m == epsv }

type action int

const (
	list action = iota
	download
	upload
)

// A transfer is one use of a data connection.
type transfer struct {
	mode
	action
	local, remote string
}

// A program is an FTP client. Its script is a shell command that makes the
// transfers on one control connection, believing the address in a 227 and never
// trying again, and that prints the dialogue.
type program struct {
	name   string
	modes  []mode
	script func(j *job) string
}

var (
	curl  = program{"curl", modes, curlScript}
	tnftp = program{"tnftp", modes, tnftpScript}
	lftp  = program{"lftp", []mode{port, pasv, epsv}, lftpScript} // Its EPRT is for IPv6 only.

	programs = []program{curl, lftp, tnftp}
)

// The scripts keep to TLS 1.2. Under 1.3, curl and lftp may close an upload with
// session tickets unread, which resets it.
func curlScript(j *job) string {
	var parts []string
	for _, x := range j.transfers {
		part := map[mode]string{port: "-P - --disable-eprt", eprt: "-P -", pasv: "--disable-epsv --no-ftp-skip-pasv-ip"}[x.mode]
		if j.secure {
			part += " --ssl-reqd --insecure --tls-max 1.2"
		}
		option := map[action]string{list: "-o", download: "-o", upload: "-T"}[x.action]
		parts = append(parts, fmt.Sprintf("%s %s %s ftp://%s/%s", part, option, x.local, j.addr, x.remote))
	}
	return "curl -sSv --fail-early " + strings.Join(parts, " --next ")
}

func lftpScript(j *job) string {
	var b strings.Builder
	fmt.Fprintf(&b, `lftp <<END
debug 5
set cmd:fail-exit yes; set net:max-retries 1; set cache:enable no
set ftp:auto-passive-mode no; set ftp:fix-pasv-address no; set ftp:ignore-pasv-address no
set ftp:use-mdtm no; set ftp:use-size no; set ftp:use-site-utime no; set ftp:use-site-utime2 no
set ftp:ssl-allow %[1]t; set ftp:ssl-force %[1]t; set ftp:ssl-protect-data yes; set ssl:verify-certificate no
set ftp:ssl-allow-anonymous yes; set ssl:priority NORMAL:-VERS-TLS1.3
open -u anonymous,guest %[2]s
`, j.secure, j.addr)
	for _, x := range j.transfers {
		fmt.Fprintf(&b, "set ftp:passive-mode %t; set ftp:prefer-epsv %t\n", x.passive(), x.extended())
		fmt.Fprintf(&b, map[action]string{list: "ls > %[1]s\n", download: "get %[2]s -o %[1]s\n", upload: "put %s -o %s\n"}[x.action], x.local, x.remote)
	}
	return b.String() + "END"
}

func tnftpScript(j *job) string {
	var b strings.Builder
	// The progress meter's alarm breaks a listing that takes over a second.
	fmt.Fprintf(&b, "stdbuf -oL tnftp -dinv %s <<END\nuser anonymous guest\nbinary\npreserve off\nprogress off\n", j.addr)
	on := map[bool]string{true: "on", false: "off"}
	for _, x := range j.transfers {
		fmt.Fprintf(&b, "passive %s\nepsv4 %s\n", on[x.passive()], on[x.extended()])
		fmt.Fprintf(&b, map[action]string{list: "dir . %[1]s\n", download: "get %[2]s %[1]s\n", upload: "put %s %s\n"}[x.action], x.local, x.remote)
	}
	return b.String() + "END"
}

// A job is one run of a client.
type job struct {
	program
	scene     *scene
	name      string
	server    string
	addr      netip.Addr // the server's, for control
	dataAddr  netip.Addr // the server's, in a 227
	secure    bool
	transfers []transfer

	announced []netip.AddrPort // by the server, once the job has run
}

// The name is long enough for a small MSS to cut the command that has it.
const sample = "a-sample-file-with-a-rather-long-name.bin"

// publish gives the client and each server a sample of its own.
func (s *scene) publish(t *testing.T, size int) {
	t.Helper()
	for _, h := range s.ends() {
		_, err := h.Publish(sample, size)
		check(t, err)
	}
}

// job plans n transfers, which take turns at listing, downloading and uploading.
// The modes take turns too, out of step with that.
func (s *scene) job(p program, server string, id, n int, modes ...mode) *job {
	j := &job{program: p, scene: s, server: server, addr: s.addr[server], dataAddr: s.addr[server]}
	j.name = fmt.Sprintf("%s-%s-%s-%d", p.name, server, modes[0], id)
	for i := range n {
		x := transfer{mode: modes[(i+i/12)%len(modes)], action: action(i % 3), local: fmt.Sprint(j.name, ".", i)}
		switch x.action {
		case download:
			x.remote = sample
		case upload:
			x.local, x.remote = "files/"+sample, "incoming/"+x.local
		}
		j.transfers = append(j.transfers, x)
	}
	return j
}

func (j *job) run(ctx context.Context) error {
	h := j.scene.client
	if err := h.WriteFile(j.name+".sh", []byte(j.script(j)+"\n")); err != nil {
		return err
	}
	client, err := h.Start("sh", j.name+".sh")
	if err != nil {
		return err
	}
	if err = await(ctx, client); err == nil {
		err = j.checkDialogue(client.Output())
	}
	for _, x := range j.transfers {
		if err == nil {
			err = j.checkFile(x)
		}
	}
	if err != nil {
		log := client.Output()
		return fmt.Errorf("%s: %w\n%s", j.name, err, log[max(0, len(log)-2000):])
	}
	return nil
}

// await waits for a client for as long as it goes on printing.
func await(ctx context.Context, client *testbed.Process) error {
	for printed := 0; ; {
		select {
		case <-client.Done():
			return client.Wait(ctx)
		case <-time.After(2 * testbed.Patience):
		}
		before := printed
		if printed = len(client.Output()); printed == before {
			return errors.New("it has stalled")
		}
	}
}

var (
	sentCommand = regexp.MustCompile(`(?m)^(?:--->|>) (USER|PORT|EPRT|PASV|EPSV)\b`)
	gotPort     = regexp.MustCompile(`(?m)^(?:--->|>) (?:PASV|EPSV)\b(?s:.*?)^(?:<--- |< )?(22[79] .*)`)
)

func (j *job) checkDialogue(log string) error {
	got, want := []string{}, []string{"USER"}
	for _, m := range sentCommand.FindAllStringSubmatch(log, -1) {
		got = append(got, m[1])
	}
	passive := 0
	for _, x := range j.transfers {
		want = append(want, string(x.mode))
		if x.passive() {
			passive++
		}
	}
	if !slices.Equal(got, want) {
		return fmt.Errorf("sent %s, want %s", got, want)
	}
	for _, m := range gotPort.FindAllStringSubmatch(log, -1) {
		a, err := parseAnnounced(m[1], j.addr)
		if err != nil || a.Addr() != j.dataAddr {
			return fmt.Errorf("%q does not name %s", m[1], j.dataAddr)
		}
		j.announced = append(j.announced, a)
	}
	if len(j.announced) != passive {
		return fmt.Errorf("%d ports were announced, want %d", len(j.announced), passive)
	}
	return nil
}

func (j *job) checkFile(x transfer) error {
	if x.action == list {
		text, err := os.ReadFile(j.scene.client.Path(x.local))
		if err == nil && (!strings.Contains(string(text), sample) || !strings.Contains(string(text), "incoming")) {
			return fmt.Errorf("the listing is %q", text)
		}
		return err
	}
	return j.scene.sameFile(x.local, j.server, x.remote)
}

// sameFile compares a file of the client's with one that a server serves.
func (s *scene) sameFile(local, server, remote string) error {
	a, errA := s.client.Checksum(local)
	b, errB := s.Host(server).Checksum("files/" + remote)
	if err := errors.Join(errA, errB); err != nil || a == b {
		return err
	}
	return fmt.Errorf("%s has the checksum %s, but %s on %s has %s", local, a, remote, server, b)
}

// launch starts jobs at once, and returns a function that waits for them.
func launch(t *testing.T, jobs ...*job) (wait func()) {
	done := make(chan error, len(jobs))
	for _, j := range jobs {
		go func() { done <- j.run(t.Context()) }()
	}
	return func() {
		t.Helper()
		for range jobs {
			if err := <-done; err != nil {
				t.Error(err)
			}
		}
		if t.Failed() {
			t.FailNow()
		}
	}
}
