package ftp

import (
	"crypto/tls"
	"io"
	"net"
	"net/netip"
	"strings"
	"testing"

	"customeredge/testenv/internal/bedtest"
	"customeredge/testenv/internal/testbed"
)

// declarePassivePorts gives each private server the range of serveTLS.
func declarePassivePorts(topo *testbed.Topology) {
	for _, c := range topo.Configs() {
		for _, server := range servers {
			if h := c.Host(server); h != nil {
				h.PassivePorts = "50000-50099"
			}
		}
	}
}

func (s *scene) serveTLS(t *testing.T) {
	t.Helper()
	a, err := s.Host(vsftpd).Certificate()
	check(t, err)
	b, err := s.Host(pureFTPD).Certificate()
	check(t, err)
	// curl leaves out TLS's closing alert if its send buffer is full, and vsftpd then fails the upload.
	bedtest.Must(s.client.Run(t.Context(), "sysctl", "-w", "net.ipv4.tcp_wmem=4096 1048576 4194304"))(t)
	s.serve(t,
		[]string{"ssl_enable=YES", "ssl_ciphers=HIGH", "allow_anon_ssl=YES", "require_ssl_reuse=NO", "rsa_cert_file=" + a, "pasv_min_port=50000", "pasv_max_port=50099"},
		[]string{"--tls=1", "--certfile=" + b, "--passiveportrange=50000:50099"})
}

func TestFTPS(t *testing.T) {
	bedtest.Need(t, "curl", "lftp")
	onEveryPath(t, func(t *testing.T, p path) {
		s := p.start(t, declarePassivePorts)
		s.publish(t, 256<<10)
		s.serveTLS(t)
		var jobs []*job
		for _, client := range []program{curl, lftp} {
			for _, server := range servers {
				j := s.job(client, server, 0, 3, epsv)
				j.secure = true
				jobs = append(jobs, j)
			}
		}
		launch(t, jobs...)()
		s.checkFlows(t, jobs)
		if n := s.counted(t, "ftp.edited", "ftp.unreadable"); n > 0 {
			t.Errorf("%d messages were edited or unreadable", n)
		}
		s.awaitNothingHeld(t)
	})
}

// TestOffsetsOutlastEditing starts TLS after edits in both directions.
func TestOffsetsOutlastEditing(t *testing.T) {
	onEveryPath(t, func(t *testing.T, p path) {
		s := p.start(t)
		s.lose(t)
		client, server := s.puppet(t).connect(t)
		offer(client, server, port, netip.AddrPortFrom(client.own(), 2000))
		offer(client, server, pasv, netip.AddrPortFrom(netip.IPv4Unspecified(), 2000))
		client.tell(server, "AUTH TLS")
		server.tell(client, "234 Go on")
		edited := s.counted(t, "ftp.edited")

		file, err := server.host.Certificate()
		check(t, err)
		cert, err := tls.LoadX509KeyPair(file, file)
		check(t, err)
		echo := tls.Server(server.conn, &tls.Config{Certificates: []tls.Certificate{cert}})
		go io.Copy(echo, echo) //nolint:errcheck // The client notices if it stops.
		client = client.encrypt()
		for i := range 30 {
			line := announce(port, netip.AddrPortFrom(client.own(), 2000)) + strings.Repeat(" ", 200*i)
			if got := client.tell(client, line); got != line {
				t.Fatalf("%q came back as %q", line, got)
			}
		}
		if now := s.counted(t, "ftp.edited"); edited == 0 || now != edited {
			t.Errorf("%d edits before TLS, and %d after", edited, now-edited)
		}
	})
}

func TestPassivePortsAdmitOnlyTheClient(t *testing.T) {
	onPaths(t, []path{local, sites, inbound}, func(t *testing.T, p path) {
		s := p.start(t, declarePassivePorts, func(topo *testbed.Topology) {
			topo.Node(p.servers.gateway).Gateway.Host(pureFTPD).PassivePorts = ""
		})
		s.serveTLS(t)
		at := func(server string, port uint16) netip.AddrPort { return netip.AddrPortFrom(s.addr[server], port) }

		c := s.dial(t, s.client, net.Dialer{}, vsftpd)
		c.reply(220)
		l, err := s.Host(vsftpd).Listen(":50099")
		check(t, err)
		s.refused(t, s.client, at(vsftpd, 50099))
		c.secure().do(230, "USER anonymous")
		s.refused(t, s.Host("stranger"), at(vsftpd, 50099))
		s.refused(t, s.client, at(vsftpd, 50100))
		data, err := s.client.Dial(t.Context(), "tcp", at(vsftpd, 50099).String())
		check(t, err)
		accept(t, l).Close()
		data.Close()
		c.conn.Close()
		s.awaitNothingHeld(t)
		s.refused(t, s.client, at(vsftpd, 50099))

		s.loginSecurely(t, pureFTPD) // which has declared no ports
		s.refused(t, s.client, at(pureFTPD, 50099))
	})
}
