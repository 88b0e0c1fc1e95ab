package voice

import (
	"strings"
	"testing"

	"customeredge/testenv/internal/bedtest"
	"customeredge/testenv/internal/testbed"
)

func TestAnUnansweredTestCallSaysSo(t *testing.T) {
	t.Parallel()
	bedtest.Need(t, "nft")
	bed, ctx := bedtest.Start(t, testbed.Standard().Keep("dns", "hostd", "sippub")), t.Context()
	callee := bed.Host("sippub")
	bedtest.Must(callee.Run(ctx, "nft", "table ip fault { chain mute { type filter hook input priority 0; udp dport 5060 drop; }; }"))(t)
	for _, port := range []string{"5060", "5061"} { // one is silent, and the other closed
		text, err := bed.Host("hostd").Run(ctx, bedtest.CES(t), "calls", "test", "--ring", "3s", "sip:echo@"+callee.Addr().String()+":"+port)
		if err == nil || strings.Contains(text, "capture ended") {
			t.Errorf("port %s gives %v:\n%s", port, err, text)
		}
		bedtest.Contains(t, text, "not answered", "1: 1 failed", "0.0% (0 of 1)")
	}
}
