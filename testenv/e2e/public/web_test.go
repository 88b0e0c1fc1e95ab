package public

import (
	"bufio"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/sha256"
	"crypto/tls"
	"crypto/x509"
	"encoding/binary"
	"encoding/pem"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/netip"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/gopacket/gopacket/layers"

	"customeredge/testenv/internal/bedtest"
	"customeredge/testenv/internal/testbed"
)

// Nginx stays one process, so that it ends with the bed.
const nginxConfig = `daemon off; master_process off; pid nginx.pid; error_log stderr info;
events {}
http {
	access_log off;
	client_body_temp_path tmp; proxy_temp_path tmp; fastcgi_temp_path tmp; uwsgi_temp_path tmp; scgi_temp_path tmp;
	server {
		listen 80 %[1]s;
		listen 443 ssl %[1]s;
		ssl_protocols TLSv1.3;
		ssl_certificate site.pem;
		ssl_certificate_key site.pem;
		return 200 "$hostname sees $remote_addr for $proxy_protocol_addr:$proxy_protocol_port at $proxy_protocol_server_addr:$proxy_protocol_server_port\n";
	}
}
`

// certify writes site.pem with a key that only this host has, and returns the certificate.
func certify(t *testing.T, h *testbed.Host, names ...string) []byte {
	t.Helper()
	key := bedtest.Must(ecdsa.GenerateKey(elliptic.P256(), rand.Reader))(t)
	template := &x509.Certificate{DNSNames: names, NotAfter: time.Now().Add(time.Hour)}
	template.Subject.CommonName = h.Name
	cert := pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: bedtest.Must(x509.CreateCertificate(rand.Reader, template, template, key.Public(), key))(t)})
	private := pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: bedtest.Must(x509.MarshalPKCS8PrivateKey(key))(t)})
	check(t, h.WriteFile("site.pem", slices.Concat(cert, private)))
	return cert
}

func TestOneAddress(t *testing.T) {
	for pool, at := range map[string]netip.Addr{poolAddr.String(): poolAddr, "self": uplink} {
		t.Run(pool, func(t *testing.T) {
			t.Parallel()
			p := newPlan(pool)
			p.host("shop", "tcp/80", "tcp/443", "tcp/22").WebNames = []string{"www.example.test"}
			p.host("blog", "tcp/80", "tcp/443", "tcp/2222").ProxyProtocol = true
			p.host("intranet")
			s := start(t, p.Topology, "curl", "nginx", "ssh", "sshd")
			ssh := newSSHClient(t, s.client)
			for host, listen := range map[string]string{"shop": "", "blog": "proxy_protocol", "intranet": ""} {
				h := s.Host(host)
				check(t, s.client.WriteFile(host+".crt", certify(t, h, host+zone, "www.example.test")))
				check(t, h.WriteFile("nginx.conf", fmt.Appendf(nil, nginxConfig, listen)))
				bedtest.Must(h.StartServer(t.Context(), "tcp", 443, "nginx", "-e", "stderr", "-p", h.Path(), "-c", "nginx.conf"))(t)
			}
			sshPorts := map[string]uint16{"shop": 22, "blog": 2222}
			for host, port := range sshPorts {
				check(t, ssh.serve(t, s.Host(host), port))
			}

			t.Log("the name in a request is enough, with no query")
			curl := fmt.Sprintf("curl -sS -m30 --connect-to ::%s:", at)
			bedtest.Contains(t, run(t, s.client, "%s --cacert shop.crt https://www.example.test/", curl), "shop sees "+caller)
			bedtest.Contains(t, run(t, s.client, "%s http://shop%s/", curl, zone), "shop sees "+caller)
			for i, url := range []string{"http://blog" + zone + ":80", "https://blog" + zone + ":443"} {
				port := url[strings.LastIndex(url, ":"):]
				bedtest.Contains(t, run(t, s.client, "%s --cacert blog.crt --local-port %d %s", curl, 20000+i, url),
					fmt.Sprintf("blog sees %s for %[1]s:%d at %s%s\n", caller, 20000+i, at, port))
			}
			for _, name := range []string{"intranet" + zone, "nobody" + zone, "example.test", at.String()} {
				_, err := s.client.Run(t.Context(), "curl", "-sS", "-m30", "-HHost: "+name, "http://"+at.String())
				bedtest.Contains(t, fmt.Sprint(err), "reset by peer")
			}
			bedtest.Contains(t, run(t, s.Host("intranet"), "%s http://www.example.test/", curl), "shop sees "+uplink.String())

			t.Log("a post-quantum ClientHello, over several segments")
			for _, padding := range []int{0, 40} {
				conf := &tls.Config{ServerName: "shop" + zone, RootCAs: x509.NewCertPool(), NextProtos: []string{"http/1.1"}}
				conf.CurvePreferences = []tls.CurveID{tls.X25519MLKEM768, tls.X25519}
				conf.NextProtos = append(conf.NextProtos, slices.Repeat([]string{strings.Repeat("x", 250)}, padding)...)
				conf.RootCAs.AppendCertsFromPEM(bedtest.Must(os.ReadFile(s.client.Path("shop.crt")))(t))
				c := &measured{Conn: dialFrom(t, s.client, caller, "tcp", netip.AddrPortFrom(at, 443))}
				check(t, c.SetDeadline(time.Now().Add(testbed.Patience)))
				check(t, tls.Client(c, conf).Handshake())
				if c.longest <= 1460 {
					t.Errorf("a ClientHello of %d bytes fits in a segment", c.longest)
				}
			}

			t.Log("all four servers at once, by name")
			each(t, 12, 4, func(i int) error {
				host := []string{"shop", "blog"}[i%2]
				if i%4 < 2 {
					return ssh.login(t, host+zone, sshPorts[host], host)
				}
				page, err := s.client.Run(t.Context(), "curl", "-sS", "-m30", "--cacert", host+".crt", "-w%{remote_ip}", "https://"+host+zone)
				if err == nil && (!strings.HasPrefix(page, host+" sees") || !strings.HasSuffix(page, "\n"+at.String())) {
					err = fmt.Errorf("%s answered %q", host, page)
				}
				return err
			})
		})
	}
}

// measured notes the longest write.
type measured struct {
	net.Conn
	longest int
}

func (m *measured) Write(b []byte) (int, error) {
	m.longest = max(m.longest, len(b))
	return m.Conn.Write(b)
}

// startWeb runs a site whose host "web" serves files, and answers a request for
// /sum with the SHA-256 of its body.
func startWeb(t *testing.T, fast bool) scene {
	t.Helper()
	p := newPlan(poolAddr.String())
	p.config.FastPath = fast
	p.host("web", "tcp/80")
	s := start(t, p.Topology, "curl", "nft", "ethtool")
	mux := http.NewServeMux()
	mux.Handle("/", http.FileServer(http.Dir(s.Host("web").Path("files"))))
	mux.HandleFunc("/sum", func(w http.ResponseWriter, r *http.Request) { fmt.Fprint(w, sum(r.Body)) })
	server := &http.Server{Handler: mux}
	t.Cleanup(func() { server.Close() })
	go server.Serve(bedtest.Must(s.Host("web").Listen(":80"))(t)) //nolint:errcheck // It ends when it is closed.
	return s
}

func sum(r io.Reader) string {
	h := sha256.New()
	if _, err := io.Copy(h, r); err != nil {
		return err.Error()
	}
	return fmt.Sprintf("%x", h.Sum(nil))
}

func dialWeb(t *testing.T, from *testbed.Host) net.Conn {
	t.Helper()
	return bedtest.Must(from.Dial(t.Context(), "tcp", poolAddr.String()+":80"))(t)
}

// transfer sends size bytes up a connection, and then down.
func (s scene) transfer(t *testing.T, c net.Conn, size int) {
	t.Helper()
	want := bedtest.Must(s.Host("web").Publish("file", size))(t)
	check(t, c.SetDeadline(time.Now().Add(3*testbed.Patience)))
	replies := bufio.NewReader(c)
	ask := func(method, path string, body io.Reader) io.Reader {
		req := bedtest.Must(http.NewRequest(method, "http://web"+zone+path, body))(t)
		check(t, req.Write(c))
		return bedtest.Must(http.ReadResponse(replies, req))(t).Body
	}
	up := bedtest.Must(io.ReadAll(ask("POST", "/sum", strings.NewReader(string(bedtest.Must(os.ReadFile(s.Host("web").Path("files/file")))(t))))))(t)
	if down := sum(ask("GET", "/file", nil)); string(up) != want || down != want {
		t.Fatalf("sums: %s up and %s down, want %s", up, down, want)
	}
}

func TestSplicedTransfers(t *testing.T) {
	bedtest.OnAndOff(t, func(t *testing.T, fast bool) {
		s := startWeb(t, fast)
		web := s.Host("web")
		t.Run("clean", func(t *testing.T) {
			c := dialWeb(t, s.client)
			s.transfer(t, c, 16<<20)
			f, _ := s.flowOf(t, c)
			if fast && f.FastPackets < 4*f.EnginePackets || !fast && f.FastPackets != 0 || f.EnginePackets == 0 {
				t.Errorf("eBPF carried %d packets, and the engine %d", f.FastPackets, f.EnginePackets)
			}
		})

		// From here on, each segment is a packet, with a checksum that its receiver checks.
		check(t, s.CutAggregates(t.Context()))
		for _, h := range []*testbed.Host{s.client, s.Host("far"), web} {
			run(t, h, "ethtool -K eth0 tx off rx off")
		}
		t.Run("narrow link", func(t *testing.T) {
			s.transfer(t, dialWeb(t, s.Host("far")), 1<<20)
			bedtest.Contains(t, run(t, web, "ip route get %s", s.Host("far").Addr()), fmt.Sprint("mtu ", testbed.FarMTU))
		})
		for _, h := range []*testbed.Host{web, s.client} {
			t.Run("no window scale at "+h.Name, func(t *testing.T) {
				bedtest.Sysctl(t, h, "ipv4/tcp_window_scaling", "0")
				defer bedtest.Sysctl(t, h, "ipv4/tcp_window_scaling", "1")
				s.transfer(t, dialWeb(t, s.client), 1<<20)
			})
		}
		t.Run("loss", func(t *testing.T) {
			captures := []*testbed.Capture{bedtest.Must(web.Capture("eth0"))(t), bedtest.Must(s.client.Capture("eth0"))(t)}
			for _, network := range []string{testbed.PublicNetwork, "gw-office"} {
				bedtest.Must(s.Lose(t.Context(), network, 2))(t)
			}
			s.transfer(t, dialWeb(t, s.client), 512<<10)
			for _, c := range captures {
				checkSACK(t, c)
			}
			// Short ones, so that the loss also hits handshakes and greetings.
			each(t, 60, 30, func(int) error {
				c, err := s.client.Dial(t.Context(), "tcp", poolAddr.String()+":80")
				if err != nil {
					return err
				}
				err = c.SetDeadline(time.Now().Add(testbed.Patience))
				fmt.Fprintf(c, "POST /sum HTTP/1.0\r\nCookie: %s\r\nHost: web%s\r\nContent-Length: 1\r\n\r\nx", strings.Repeat("c", 4000), zone)
				reply, readErr := io.ReadAll(c)
				if !strings.HasSuffix(string(reply), sum(strings.NewReader("x"))) {
					return errors.Join(err, readErr, fmt.Errorf("%s got %q", c.LocalAddr(), reply))
				}
				return nil
			})
		})
	})
}

// checkSACK wants a sender to have been given SACK blocks, in its own numbers.
func checkSACK(t *testing.T, c *testbed.Capture) {
	t.Helper()
	var blocks int
	for _, p := range bedtest.Must(c.Packets())(t) {
		tcp, ok := p.TransportLayer().(*layers.TCP)
		if !ok || p.Outgoing {
			continue
		}
		for _, o := range tcp.Options {
			if o.OptionType != layers.TCPOptionKindSACK {
				continue
			}
			blocks++
			for edge := range slices.Chunk(o.OptionData, 4) {
				if off := int32(binary.BigEndian.Uint32(edge) - tcp.Ack); max(off, -off) > 1<<20 {
					t.Fatalf("%v: a SACK edge is %d from the ACK", p, off)
				}
			}
		}
	}
	if blocks == 0 {
		t.Error("no SACK arrived")
	}
}

func TestOperatorsDropHoldsForSplices(t *testing.T) {
	bedtest.OnAndOff(t, func(t *testing.T, fast bool) {
		s := startWeb(t, fast)
		firewall := func(rules string) {
			bedtest.Must(s.gw.Run(t.Context(), "nft", `add table inet operator; delete table inet operator
				table inet operator { chain forward { type filter hook forward priority filter; policy drop; `+rules+`; }; }`))(t)
		}
		const accept = "meta mark & 0xff000000 == 0xce000000 accept"
		// awaitDrop sends until the operator's rule has counted a packet.
		awaitDrop := func(c net.Conn, text string) {
			bedtest.Until(t, func() error {
				fmt.Fprint(c, text)
				if strings.Contains(run(t, s.gw.Host, "nft list table inet operator"), "packets 0 ") {
					return errors.New("the rule has dropped nothing")
				}
				return nil
			})
		}

		firewall("tcp dport 80 counter drop; " + accept)
		inside := bedtest.Must(s.Host("web").Capture("eth0"))(t)
		c := dialWeb(t, s.client)
		awaitDrop(c, "GET / HTTP/1.1\r\nHost: web"+zone+"\r\n\r\n")
		if seen := bedtest.Must(inside.Packets())(t); len(seen) > 0 {
			t.Errorf("the host saw %v", seen)
		}
		c.Close()

		firewall("tcp dport 80 reject with tcp reset; " + accept)
		_, err := s.client.Run(t.Context(), "curl", "-sS", "-m30", "http://web"+zone)
		bedtest.Contains(t, fmt.Sprint(err), "reset by peer")

		firewall(accept)
		c = dialWeb(t, s.client)
		s.transfer(t, c, 1<<20)
		firewall(fmt.Sprintf("tcp sport %d counter drop; %s", c.LocalAddr().(*net.TCPAddr).Port, accept))
		fmt.Fprint(c, "GET / HTTP/1.1\r\nX: ")
		awaitDrop(c, "x")
	})
}

func TestSplicesOutliveTheDaemon(t *testing.T) {
	t.Parallel()
	s := startWeb(t, true)
	c := dialWeb(t, s.client)
	s.transfer(t, c, 1<<20)
	s.gw.Kill()
	s.transfer(t, c, 4<<20)
	check(t, s.gw.Start(t.Context()))
	if f, ok := s.flowOf(t, c); !ok || f.To != "web"+zone {
		t.Errorf("the new daemon has the flow as %+v", f)
	}
	// Loss brings SACK, which the new engine must shift as the old one did.
	check(t, s.CutAggregates(t.Context()))
	bedtest.Must(s.Lose(t.Context(), testbed.PublicNetwork, 2))(t)
	capture := bedtest.Must(s.client.Capture("eth0"))(t)
	s.transfer(t, c, 1<<20) // half as much would go up with no loss once in 1,500 runs
	checkSACK(t, capture)
	check(t, s.gw.Restart(t.Context()))
	s.transfer(t, c, 64<<10)
}
