package ftp

import (
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"customeredge/testenv/internal/bedtest"
	"customeredge/testenv/internal/testbed"
)

// buildExample follows docs/writing-an-alg.md, with no network.
func buildExample(t *testing.T) (binary string) {
	t.Helper()
	root, err := filepath.Abs("../../..")
	check(t, err)
	doc, err := os.ReadFile(filepath.Join(root, "docs/writing-an-alg.md"))
	check(t, err)
	blocks := regexp.MustCompile("(?ms)^```\\w+\n(.*?)^```").FindAllSubmatch(doc, -1)
	files := []string{"go.mod", "callback.go", "main.go"}
	if len(blocks) != len(files)+1 {
		t.Fatalf("the page has %d blocks, want %s and the commands", len(blocks), files)
	}

	dir := filepath.Join(t.TempDir(), "gateway")
	check(t, os.Mkdir(dir, 0o755))
	check(t, os.Symlink(root, filepath.Join(dir, "../ces")))
	for i, name := range files {
		check(t, os.WriteFile(filepath.Join(dir, name), blocks[i][1], 0o644))
	}
	build, _, _ := strings.Cut(string(blocks[len(files)][1]), "\n")
	cmd := exec.CommandContext(t.Context(), "sh", "-c", build)
	cmd.Dir, cmd.Env = dir, append(os.Environ(), "GOWORK=off", "CGO_ENABLED=0")
	if out, err := cmd.CombinedOutput(); err != nil {
		t.Fatalf("%s: %v\n%s", build, err, out)
	}
	return filepath.Join(dir, "gateway")
}

func TestExampleGateway(t *testing.T) {
	t.Parallel()
	bedtest.Need(t)
	binary := buildExample(t)
	for _, p := range paths {
		t.Run(p.name, func(t *testing.T) {
			t.Parallel()
			bed := bedtest.Wire(t, p.topology("tcp/7001"))
			for _, g := range bed.Gateways() {
				g.Config.ALG = map[string]testbed.ALGConfig{"callback": {Ports: []uint16{7001}}}
				check(t, g.WriteConfig(t.Context()))
				daemon, err := g.Host.Start(binary, "-c", testbed.ConfigFile)
				check(t, err)
				check(t, daemon.Until(t.Context(), func() error {
					_, err := g.Status(t.Context())
					return err
				}))
			}
			s := p.enter(t, bed)

			l, err := s.Host(vsftpd).Listen(":7001")
			check(t, err)
			conn, err := s.client.Dial(t.Context(), "tcp", netip.AddrPortFrom(s.addr[vsftpd], 7001).String())
			check(t, err)
			client, server := newControl(t, s.client, conn), newControl(t, s.Host(vsftpd), accept(t, l))

			back, a := client.listen()
			seen, err := netip.ParseAddrPort(strings.TrimPrefix(client.tell(server, "CALL "+a.String()), "CALL "))
			if err != nil || seen.Addr() != server.peer() {
				t.Fatalf("the server is to call %s, but knows the client as %s: %v", seen, server.peer(), err)
			}
			_, err = server.host.Dial(t.Context(), "tcp", seen.String())
			check(t, err)
			accept(t, back)
		})
	}
}
