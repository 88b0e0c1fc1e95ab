package ftp

import (
	"errors"
	"net"
	"os"
	"slices"
	"testing"
	"time"

	"customeredge/internal/admin"
	"customeredge/testenv/internal/testbed"
)

// TestTransferOutlastsIdleTimeout trickles uploads until a connection that fell
// silent after theirs has timed out.
func TestTransferOutlastsIdleTimeout(t *testing.T) {
	onEveryPath(t, func(t *testing.T, p path) {
		s := p.start(t, declarePassivePorts, func(topo *testbed.Topology) {
			for _, c := range topo.Configs() {
				c.Timeouts.TCP = 8 * time.Second
			}
		})
		s.serveTLS(t)
		secure := s.loginSecurely(t, vsftpd)
		uploads := []*struct {
			name string
			mode
			*control
			data net.Conn
		}{
			{name: "active", mode: port, control: s.login(t, vsftpd)},
			{name: "passive", mode: pasv, control: s.login(t, vsftpd)},
			{name: "secure", mode: epsv, control: secure},
		}
		for _, u := range uploads {
			u.data = u.begin(u.mode, "STOR incoming/"+u.name)
		}

		s.login(t, pureFTPD)
		sent := 0
		check(t, testbed.Until(t.Context(), func() error {
			for _, u := range uploads {
				_, err := u.data.Write([]byte{'x'})
				check(t, err)
			}
			sent++
			for _, g := range s.Gateways() {
				flows := slices.DeleteFunc(s.flows(t, g.Name), func(f admin.Flow) bool { return f.ALG != "ftp" })
				if len(flows) > len(uploads) {
					return errors.New("the idle connection is still there")
				}
			}
			return nil
		}))

		for _, u := range uploads {
			u.data.Close()
			u.reply(226)
			u.do(221, "QUIT")
			if got, err := os.ReadFile(s.Host(vsftpd).Path("files/incoming", u.name)); err != nil || len(got) != sent {
				t.Errorf("%s: %d of %d bytes arrived: %v", u.name, len(got), sent, err)
			}
		}
		s.awaitNothingHeld(t)
	})
}
