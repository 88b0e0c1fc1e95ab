package engine

import (
	"strings"
	"testing"
	"time"
)

func FuzzLabel(f *testing.F) {
	for _, label := range []string{"id-0000002a", "ip-198-51-100-1", "tcp-8080", "ssh"} {
		f.Add(label)
	}
	f.Fuzz(func(t *testing.T, label string) {
		if id, ok := parseIDLabel(label); ok && !strings.EqualFold(idName(id, "z"), label+".z") {
			t.Errorf("read as %v", id)
		}
		if a, ok := parseIPLabel(label); ok && ipName(a, "z") != label+".z" {
			t.Errorf("read as %v", a)
		}
		if s, ok := parseServiceLabel(label); ok && (s.Ports.First == 0 || s.Ports.First != s.Ports.Last) {
			t.Errorf("read as %v", s)
		}
	})
}

// Whatever an outsider has written, it opens no host and leaves nothing behind.
func FuzzDecode(f *testing.F) {
	for _, address := range []string{"10.1.0.121:9", "198.18.0.1:9", "198.51.100.1:9 token", "hostc.cesa.test:9", "id-0000002a.cesb.test:9"} {
		f.Add("media "+address, false)
		f.Add("signalling "+address, true)
	}
	f.Fuzz(func(t *testing.T, message string, names bool) {
		w := newProbeWorld(t)
		l := w.line("hostd", "sip", map[bool]uint16{false: probePort, true: probeNamePort}[names])
		l.ends[0].udp(l.port, l.dst[0], message[:min(len(message), 1000)])
		w.wait(parkTimeout + time.Second)
		expect(t, "pinholes", w.a.Status().Pinholes, 0)
	})
}
