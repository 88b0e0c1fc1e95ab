package config

import "testing"

func TestAnchorMistakes(t *testing.T) {
	peers := func(b, c string) string {
		return minimal + "peers:\n- {zone: b.test, key: '" + keyText(1) + "', " + b + "}\n- {zone: c.test, key: '" + keyText(2) + "', " + c + "}\n"
	}
	if c := mustParse(t, peers("", "")+"anchor: C.test."); c.Anchor != "c.test" {
		t.Errorf("the anchor is %q", c.Anchor)
	}
	for _, tc := range [][2]string{
		{peers("", "") + "anchor: d.test", "7: not the zone of a peer"},
		{peers("transit: 20000-20999", "") + "anchor: c.test", "7: cannot be one"},
		{peers("transit: true", ""), "5: write the public ports"},
		{peers("transit: 20000", ""), "5: too few ports"},
		{peers("transit: 1000-2000", ""), "5: privileged"},
		{peers("transit: 7000-8000", ""), "5: listens for peers"},
		{peers("transit: 20000-20999", "transit: 20999-21999"), "6: 20999 is already taken on line 5"},
		{peers("transit: 20000-20999", "") + "hosts: {name: a, address: 10.1.0.2, forwards: udp/20500}", "7: already taken on line 5"},
		{minimal + "peers: {zone: '*.b.test', ca: ca.pem, transit: 20000-20999}", "4: an entry of its own"},
		{edit("wan0", "wan0, watch: example.com"), "2: address"},
	} {
		_, err := parse(tc[0])
		expect(t, err, tc[1])
	}
}
