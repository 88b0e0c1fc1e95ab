package bedtest

import (
	"encoding/base64"
	"fmt"
	"net/netip"
	"strings"
	"testing"

	"golang.zx2c4.com/wireguard/conn"
	"golang.zx2c4.com/wireguard/device"
	"golang.zx2c4.com/wireguard/tun"

	"customeredge/testenv/internal/testbed"
)

// A hostBind opens its sockets on a host, whichever goroutine asks.
type hostBind struct {
	conn.Bind
	host *testbed.Host
}

func (b hostBind) Open(port uint16) (fns []conn.ReceiveFunc, actual uint16, err error) {
	err = b.host.Do(func() error { fns, actual, err = b.Bind.Open(port); return err })
	return fns, actual, err
}

// StartWireGuardApp does on a host what the WireGuard app does with a config, by a plain wireguard-go.
func StartWireGuardApp(t *testing.T, h *testbed.Host, profile string) {
	t.Helper()
	values := make(map[string]string)
	for line := range strings.Lines(profile) {
		if key, value, ok := strings.Cut(line, " = "); ok {
			values[key] = strings.TrimSpace(value)
		} else if line != "[Interface]\n" && line != "[Peer]\n" && line != "\n" {
			t.Fatalf("the app would refuse the line %q", line)
		}
	}
	key := func(name string) []byte { return Must(base64.StdEncoding.DecodeString(values[name]))(t) }
	settings := fmt.Sprintf("private_key=%x\npublic_key=%x\nendpoint=%s\npersistent_keepalive_interval=%s\n",
		key("PrivateKey"), key("PublicKey"), values["Endpoint"], values["PersistentKeepalive"])
	script := fmt.Sprintf("ip address add %s dev wg0; ip link set wg0 mtu %s up", values["Address"], values["MTU"])
	for prefix := range strings.SplitSeq(values["AllowedIPs"], ", ") {
		if settings += "allowed_ip=" + prefix + "\n"; !strings.Contains(prefix, ":") {
			script += "; ip route replace " + prefix + " dev wg0"
		}
	}
	var app *device.Device
	Check(t, h.Do(func() error {
		dev, err := tun.CreateTUN("wg0", device.DefaultMTU)
		if err == nil {
			app = device.NewDevice(dev, hostBind{conn.NewStdNetBind(), h}, device.NewLogger(device.LogLevelSilent, ""))
		}
		return err
	}))
	t.Cleanup(app.Close)
	Must(h.Run(t.Context(), "sh", "-ec", script))(t)
	Check(t, app.Up())
	Check(t, app.IpcSet(settings))
	h.DNS = netip.MustParseAddr(values["DNS"])
	Check(t, h.WriteFile("etc/resolv.conf", []byte("nameserver "+values["DNS"]+"\n")))
}
