//go:build stock

package router

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"customeredge/internal/admin"
	"customeredge/testenv/internal/bedtest"
	"customeredge/testenv/internal/traffic"
)

var paths = []traffic.Path{
	traffic.Local,
	traffic.Public,
	traffic.Peer,
	{From: "hostb", To: "hosta", Name: "hosta.cesa.test", Kind: "peer-in"},
}

// start sets the gateway up as its operator would, and starts it and its peer.
func (r *router) start(t *testing.T) {
	t.Helper()
	gwb := r.bed.Gateway("gwb")
	r.sh(t, `ces init "$1"`, r.config.Zone)
	r.config.Peers[0].Keys = []string{bedtest.Must(gwb.Key(t.Context()))(t)}
	gwb.Config.Peers[0].Keys = []string{strings.TrimSpace(r.sh(t, "ces key"))}
	r.writeConfig(t)
	check(t, gwb.Start(t.Context()))
	r.sh(t, "systemctl enable --now ces")
	r.awaitPeer(t)
}

func (r *router) writeConfig(t *testing.T) {
	t.Helper()
	r.write(t, "/etc/ces/ces.yaml", string(bedtest.Must(r.config.YAML())(t)))
}

// awaitPeer waits until each site says that the other is connected.
func (r *router) awaitPeer(t *testing.T) {
	t.Helper()
	bedtest.Until(t, func() error {
		var here admin.Status
		if err := r.ask(t.Context(), "status", &here); err != nil {
			return err
		}
		there, err := r.bed.Gateway("gwb").Status(t.Context())
		if err == nil && (!here.Peers[0].Connected || !there.Peers[0].Connected) {
			err = fmt.Errorf("the sites' peers are %+v and %+v", here.Peers, there.Peers)
		}
		return err
	})
}

// works wants new connections on every path to ride the fast path.
func (r *router) works(t *testing.T) {
	t.Helper()
	traffic.Check(t, r.bed, r, paths...)
}

// survives wants connections that were open before an event to go on after it,
// on the fast path, and new ones to open.
func (r *router) survives(t *testing.T, event func()) {
	t.Helper()
	var old, fresh []traffic.Conn
	for _, p := range paths {
		old = append(old, p.Open(t, r.bed, "tcp"))
	}
	event()
	r.awaitPeer(t)
	for _, c := range old {
		c.Exchange(t, 1)
		fresh = append(fresh, c.Open(t, r.bed, "tcp"))
	}
	traffic.CheckFast(t, r, slices.Concat(old, fresh)...)
}
