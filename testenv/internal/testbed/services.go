package testbed

import (
	"context"

	"golang.org/x/sync/errgroup"
)

// SampleFile is the file that StartServices publishes on each HTTP and FTP server.
const SampleFile = "sample.bin"

// StartServices starts the servers of the [Standard] topology: Kamailio on the
// SIP hosts, HTTP on the other hosts, and FTP on hosta, hostb and hostd.
func (b *Bed) StartServices(ctx context.Context) error {
	var group errgroup.Group
	for _, name := range []string{"hosta", "hostc", "twin", "guest1", "guest2", "hostb", "hostd", "far"} {
		group.Go(func() error {
			if _, err := b.Host(name).Publish(SampleFile, 2<<20); err != nil {
				return err
			}
			return b.Host(name).StartHTTP(80)
		})
	}
	for _, name := range []string{"hosta", "hostb", "hostd"} {
		group.Go(func() error {
			_, err := b.Host(name).StartFTP(ctx)
			return err
		})
	}
	for name, zone := range map[string]string{"sipa": "cesa.test", "sipb": "cesb.test", "sippub": PublicZone} {
		group.Go(func() error {
			_, err := b.Host(name).StartSIPServer(ctx, "sip."+zone)
			return err
		})
	}
	return group.Wait()
}
