package testbed_test

import (
	"testing"
	"time"

	"customeredge/testenv/internal/testbed"
)

func TestConfigHasWhatWasSetAndNoMore(t *testing.T) {
	c := testbed.Standard().Keep("gwb").Node("gwb").Gateway
	c.Host("hostb").Allow = nil
	c.FastPath = false
	c.Timeouts.UDP = 2 * time.Second
	c.ALG = map[string]testbed.ALGConfig{"ftp": {}}
	const want = `zone: cesb.test
state_dir: ""
control_socket: ""
uplinks:
  - interface: wan0
realms:
  - name: office
    interface: lan0
proxy_pool: 198.18.0.0/16
hosts:
  - name: hostb
    realm: office
    address: 10.1.0.120
  - name: sip
    realm: office
    address: 10.1.0.10
    public_address: 198.51.100.11
    sip_server: true
    allow:
      - from: [local, peers, public]
        ports: [udp/5060, tcp/5060, udp/50600, tcp/50600]
dns:
  upstreams: [198.51.100.53]
alg:
  ftp:
    ports: []
fast_path: false
timeouts:
  udp: 2s
`
	if got, err := c.YAML(); string(got) != want {
		t.Errorf("got %v\n%s\nwant\n%s", err, got, want)
	}
}
