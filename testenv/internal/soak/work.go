package soak

import (
	"context"
	"errors"
	"fmt"
	"io"
	"time"

	"golang.org/x/sync/errgroup"

	"customeredge/testenv/internal/matrix"
	"customeredge/testenv/internal/testbed"
)

const (
	workPause   = 2 * time.Second
	workTimeout = 8 * time.Second

	// Each work must succeed at half its tries, and on average once in this long.
	slowestPace = 20 * time.Second
)

// errCorrupt marks a failure that no fault excuses.
var errCorrupt = errors.New("corrupt")

// A work is one kind of traffic on one path, and its score.
type work struct {
	name string
	do   func(context.Context) error

	good, failed, corrupt int
	cause                 error // of the first corruption, or else of the last failure
}

func (w *work) try(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, workTimeout)
	defer cancel()
	err := w.do(ctx)
	if err != nil && w.corrupt == 0 {
		w.cause = err
	}
	switch {
	case err == nil:
		w.good++
	case errors.Is(err, errCorrupt):
		w.corrupt++
	default:
		w.failed++
	}
	return err
}

// startWorks starts the servers, and returns what is to be done with them.
func startWorks(ctx context.Context, bed *testbed.Bed) ([]*work, error) {
	paths := []struct{ name, client, server, domain string }{
		{"local", "twin", "hosta", "hosta.cesa.test"},
		{"local", "hostb", "sipb", "sip.cesb.test"},
		{"peer", "hosta", "hostb", "hostb.cesb.test"},
		{"peer", "hostb", "hosta", "hosta.cesa.test"},
		{"public", "hosta", "hostd", "hostd.public.test"},
		{"public", "hostb", "hostd", "hostd.public.test"},
		{"public", "hostd", "sipa", "sip.cesa.test"},
	}
	var works []*work
	servers := make(map[string]bool)
	var group errgroup.Group
	for _, p := range paths {
		t := &transfer{client: bed.Host(p.client), server: bed.Host(p.server), domain: p.domain}
		name := fmt.Sprintf("%s, %s to %s", p.name, p.client, p.server)
		works = append(works,
			&work{name: "HTTP " + name, do: t.http},
			&work{name: "FTP " + name, do: t.ftp},
			&work{name: "DNS " + name, do: lookUp(t.client, p.domain)},
		)
		if !servers[p.server] {
			servers[p.server] = true
			group.Go(func() error { return serveFiles(ctx, t.server) })
		}
	}
	works = append(works, &work{name: "DNS upstream, hosta", do: missUpstream(bed.Host("hosta"))})
	for i, c := range []struct {
		path string
		matrix.Run
		tcp bool
	}{
		{"local", matrix.Run{Caller: "aA", Callee: "cA", Mode: matrix.Addresses}, false},
		{"peer", matrix.Run{Caller: "aA", Callee: "bB", Mode: matrix.Addresses}, false},
		{"peer", matrix.Run{Caller: "bA", Callee: "cA", Mode: matrix.Names}, false},
		{"public", matrix.Run{Caller: "dP", Callee: "bP", Mode: matrix.Addresses}, false},
		{"public", matrix.Run{Caller: "aP", Callee: "dP", Mode: matrix.Addresses}, true},
	} {
		l := &caller{Run: c.Run, bed: bed, tcp: c.tcp, firstPort: uint16(10000 + i*portsPerCaller)}
		works = append(works, &work{name: fmt.Sprintf("SIP %s, %v", c.path, c.Run), do: l.call})
	}
	group.Go(func() error { return matrix.StartServers(ctx, bed, testbed.SIPServerOptions{Quiet: true}) })
	return works, group.Wait()
}

func reportWorks(w io.Writer, works []*work, length time.Duration) (err error) {
	fmt.Fprintf(w, "\n%-32s %6s %7s %8s\n", "Work", "Good", "Failed", "Corrupt")
	for _, k := range works {
		fmt.Fprintf(w, "%-32s %6d %7d %8d\n", k.name, k.good, k.failed, k.corrupt)
		switch {
		case k.corrupt > 0:
			err = errors.Join(err, fmt.Errorf("%s: %w", k.name, k.cause))
		case k.good < max(k.failed, int(length/slowestPace)):
			err = errors.Join(err, fmt.Errorf("%s succeeded too seldom; its last error: %v", k.name, k.cause)) //nolint:errorlint // There may be none.
		}
	}
	return err
}
