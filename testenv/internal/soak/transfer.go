package soak

import (
	"bytes"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io/fs"
	"net/netip"
	"os"

	"github.com/miekg/dns"

	"customeredge/testenv/internal/testbed"
)

const (
	httpPort   = 80
	sample     = "soak.bin"
	sampleSize = 256 << 10
	// sampleRate stretches a transfer over a second, for faults to fall into.
	sampleRate = "256k"
)

func serveFiles(ctx context.Context, h *testbed.Host) error {
	_, publishErr := h.Publish(sample, sampleSize)
	_, err := h.StartFTP(ctx)
	return errors.Join(publishErr, h.StartHTTP(httpPort), err)
}

// A transfer moves the server's sample to or from a client.
type transfer struct {
	path
	bed     *testbed.Bed
	ftps    int
	address netip.Addr // of the server, at the first lookup
}

func (t *transfer) http(ctx context.Context) error {
	file := t.bed.Host(t.client).Path(rand.Text())
	return t.curl(ctx, file, "-o", file, "http://"+t.domain+"/"+sample)
}

// ftp takes turns at both directions and all four modes. IPv6 has only the two extended ones.
func (t *transfer) ftp(ctx context.Context) error {
	modes := [][]string{{"--epsv"}, {"-P", "-"}}
	if t.family == ipv4 {
		modes = append(modes, []string{"--disable-epsv"}, []string{"-P", "-", "--disable-eprt"})
	}
	t.ftps++
	args, name := modes[t.ftps/2%len(modes)], rand.Text()
	if t.ftps%2 == 0 {
		return t.curl(ctx, t.bed.Host(t.client).Path(name), append(args, "-o", name, "ftp://"+t.domain+"/"+sample)...)
	}
	return t.curl(ctx, t.bed.Host(t.server).Path("files", "incoming", name), append(args, "-T", t.original(), "ftp://"+t.domain+"/incoming/"+name)...)
}

func (t *transfer) original() string { return t.bed.Host(t.server).Path("files", sample) }

// curl makes a copy of the sample in a file, and checks it.
func (t *transfer) curl(ctx context.Context, file string, args ...string) error {
	defer os.Remove(file)
	_, outcome := t.bed.Host(t.client).Run(ctx, "curl", append([]string{"-fsS", fmt.Sprint("--ipv", t.family), "--limit-rate", sampleRate}, args...)...)
	want, err := os.ReadFile(t.original())
	if err != nil {
		return err
	}
	got, err := os.ReadFile(file)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return checkCopy(got, want, outcome)
}

// checkCopy lets a transfer that has failed be short, but never wrong.
func checkCopy(got, want []byte, outcome error) error {
	switch {
	case !bytes.HasPrefix(want, got):
		return fmt.Errorf("%w: the %d bytes that came are not those sent", errCorrupt, len(got))
	case outcome == nil && len(got) < len(want):
		return fmt.Errorf("%w: it ended well after %d of %d bytes", errCorrupt, len(got), len(want))
	}
	return outcome
}

// sameAddress wants the server's name to keep its address, whatever happens to the gateway.
func (t *transfer) sameAddress(ctx context.Context) error {
	addr, err := t.lookUp(ctx, t.bed)
	switch {
	case err != nil:
	case !t.address.IsValid():
		t.address = addr
	case addr != t.address:
		err = fmt.Errorf("%w: %s was %v, and is %v", errCorrupt, t.domain, t.address, addr)
	}
	return err
}

// missUpstream asks for names that no cache has.
func missUpstream(h *testbed.Host) func(context.Context) error {
	return func(ctx context.Context) error {
		reply, err := h.Exchange(ctx, "udp", h.DNS, new(dns.Msg).SetQuestion(rand.Text()+"."+testbed.PublicZone+".", dns.TypeA))
		switch {
		case err != nil:
		case len(reply.Answer) > 0:
			err = fmt.Errorf("%w: a name that does not exist has %v", errCorrupt, reply.Answer)
		case reply.Rcode != dns.RcodeNameError:
			err = errors.New(dns.RcodeToString[reply.Rcode])
		}
		return err
	}
}
