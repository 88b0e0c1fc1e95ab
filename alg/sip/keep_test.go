package sip

import (
	"testing"

	"customeredge/alg"
)

// restart replaces the ALG, which gets back only the leases that it had kept.
func (r rig) restart() {
	r.t.Helper()
	leases := r.leases
	r.alg, r.leases = New(), nil
	for _, l := range leases {
		if l.kept == nil {
			continue
		}
		ended, err := r.alg.(alg.Restorer).Restore(l.kept, l)
		if err != nil {
			r.t.Fatalf("%v in %s", err, l.kept)
		}
		l.ended, r.leases = ended, append(r.leases, l)
	}
}

func TestACallIsFollowedAfterARestart(t *testing.T) {
	r, a, _ := startCall(t)
	r.restart()
	r.wantMedia("4000 4001")
	r.wantAdmits(phoneD, phoneA, true)
	r.exchange(phoneA, phoneD, a.request("BYE", "sip:x.test", ""), 200, "")
	r.wantMedia("")
	r.restart()
	r.wantIdle()
}

func FuzzRestore(f *testing.F) {
	// As the first release wrote them.
	for _, state := range []string{
		`{"seed":[1,2],"binding":{"party":"local:00000001","registrar":"public:192.0.2.1","aor":3,"target":{"endpoint":"local:00000001","port":5060},"user":4,
			"memos":[{"party":"local:00000001","kind":4,"hint":4,"target":{"endpoint":"local:00000001","port":5060},"wrote":["10.1.0.120","",""]}]}}`,
		`{"seed":[1,2],"leg":{"call":[5,6],"parties":["local:00000001","public:192.0.2.1"],"members":[null,null],"memos":[null,null],"dialogs":[{"tag":7,"seconds":43200}]}}`,
		`{"seed":[1,2],"media":{"call":[5,6],"parties":["local:00000001","public:192.0.2.1"],"tag":7,"author":1,"sockets":8,"partner":9}}`,
	} {
		if _, err := New().(alg.Restorer).Restore([]byte(state), nil); err != nil {
			f.Errorf("%v in %s", err, state)
		}
		f.Add([]byte(state))
	}
	f.Fuzz(func(t *testing.T, state []byte) {
		r := newRig(t)
		if ended, _ := r.alg.(alg.Restorer).Restore(state, &fakeLease{g: r.fakeGateway}); ended != nil {
			ended()
		}
		r.wantIdle()
	})
}
