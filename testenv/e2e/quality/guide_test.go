package quality

import (
	"fmt"
	"os"
	"testing"

	"customeredge/internal/admin"
	"customeredge/testenv/internal/bedtest"
	"customeredge/testenv/internal/guide"
	"customeredge/testenv/internal/testbed"
)

// The caller's cable is bad, and the call is made twice: before the captures, and during them.
func TestTheGuide(t *testing.T) {
	t.Parallel()
	bedtest.Need(t, "tcpdump")
	s := newScene(t, setting{fast: true, caller: seat{"hosta", "sippub"}, callee: seat{"hostd", "sippub"}, prepare: func(bed *testbed.Bed) {
		bed.Line("hosta", "eth0").Out.Set(testbed.Fault{Every: 10, Only: testbed.IsAudio})
	}})
	ctx, gw := t.Context(), s.Gateway("gwa")
	var captures []*testbed.Process
	g := guide.Open(t, "bad-call", guide.Places{
		"router": func(script string) (string, error) {
			return guide.On(t, gw.Host)(fmt.Sprintf("ces() { %q -c %s \"$@\"; }\n%s", bedtest.CES(t), testbed.ConfigFile, script))
		},
		"terminal": func(script string) (string, error) {
			p := bedtest.Must(gw.Host.Start("sh", "-c", "exec "+script))(t)
			captures = append(captures, p)
			_, err := p.WaitOutput(ctx, "listening on")
			return p.Output(), err
		},
	})
	talk := func(number int) {
		t.Helper()
		s.awaitCall(number, flowing(2, 150))
		check(t, s.caller.HangUp())
		s.awaitCall(number, func(c admin.Call) error {
			if c.State != admin.Ended {
				return fmt.Errorf("call %d is %s", number, c.State)
			}
			return nil
		})
	}
	talk(1)
	g.Through("3. Capture the next call")

	check(t, s.caller.Command("/dial "+s.callee.URI))
	talk(2)
	for _, p := range captures {
		check(t, p.Signal(os.Interrupt))
		check(t, p.Wait(ctx))
	}
	g.Finish()
	for _, file := range []string{"report.html", "audio/call-1-caller-heard.wav"} {
		bedtest.Must(os.Stat(gw.Path(file)))(t)
	}
}

func (s *scene) awaitCall(number int, good func(admin.Call) error) {
	s.t.Helper()
	bedtest.Until(s.t, func() error {
		for _, c := range bedtest.Must(s.Gateway("gwa").Calls(s.t.Context()))(s.t) {
			if int(c.Number) == number {
				return good(c)
			}
		}
		return fmt.Errorf("there is no call %d", number)
	})
}
