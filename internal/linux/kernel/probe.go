package kernel

import (
	"net/netip"
	"os"

	"github.com/google/nftables"

	"customeredge/nat"
)

// Each probe asks whether the kernel can do a thing, and changes nothing.

// ProbeRules writes a table like ours, and deletes it in the same transaction.
func ProbeRules() error {
	sample := Plan{ProxyPool: tags, Coexist: true, Self: tags.Addr(), Links: []Link{
		{Name: "realm", Kind: nat.Local, Addrs: []netip.Prefix{tags}},
		{Name: "uplink", Kind: nat.Public},
	}}
	return inSomeDialect(func(d dialect) error {
		b, err := newBuilder(&nftables.Table{Name: TableName + "-probe", Family: nftables.TableFamilyIPv4})
		if err != nil {
			return err
		}
		b.renew()
		b.rules(sample, Fit{tracking: tracked}, d)
		b.conn.DelTable(b.table)
		return b.commit()
	})
}

// ProbeRouting checks that the kernel has routing rules.
func ProbeRouting() error {
	_, err := listRules()
	return err
}

// ProbeTunnel checks that the kernel has TUN devices.
func ProbeTunnel() error {
	f, err := os.OpenFile("/dev/net/tun", os.O_RDWR, 0)
	if err != nil {
		return err
	}
	return f.Close()
}
