package sip

import (
	"fmt"
	"strings"
	"testing"
)

// A call that is running during an upgrade is matched against digests that the last
// release stored. These are the first release's.
func TestStoredDigestsKeepTheirValues(t *testing.T) {
	r, a := newRig(t), newAgent("10.1.0.120")
	r.alg.(*tracker).seed = seed{1, 2}
	a.from, a.to = "<sip:me@10.1.0.120>;tag=caller", "<sip:me@10.1.0.120>"
	invite := a.request("INVITE", "sip:d@203.0.113.7", audio("10.1.0.120", 4000),
		"Contact: <sip:a@10.1.0.120:5060;maddr=10.1.0.120;transport=udp;line=1>")
	r.exchange(phoneA, phoneD, invite, 200, audio("203.0.113.7", 6000), "Contact: <sip:d@203.0.113.7>")

	var got strings.Builder
	l := r.alg.(*tracker).pass.leg
	for _, m := range l.ends[caller].memory {
		if m.kind != kindVia { // those are not stored
			fmt.Fprintf(&got, "kind %d, hint %016x, sent %016x\n", m.kind, m.hint, m.sent)
		}
	}
	fmt.Fprintf(&got, "sockets %016x\n", l.media[0].sockets)
	wantEqual(t, "\n"+got.String(), `
kind 2, hint 15bfebdb48460fc5, sent 0493c7d64e8e63cb
kind 7, hint b1116ff86a3209e8, sent 5efdbc160842d6bc
kind 7, hint b1116ff86a3209e6, sent 5efdbc160842d6bc
kind 4, hint 800db11a328e1133, sent 5efdbc160842d6bc
kind 4, hint 800db11a328e1132, sent e9ebcc6db79b29b2
kind 9, hint 0000000000000001, sent 4c89c42a399c8a65
kind 9, hint 0000000000000002, sent 5efdbc160842d6bc
sockets 784b84e3ef334592
`)
}
