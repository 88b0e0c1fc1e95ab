package demo

import (
	"context"
	"errors"
	"fmt"
	"io"
	"time"

	"customeredge/testenv/internal/takeover"
	"customeredge/testenv/internal/testbed"
)

const pairPicture = `  site A, cesa.test                      the public network         site B, cesb.test
  hosta --+-- gwa  10.1.0.251 --+
  hostc --+   virtual 10.1.0.1  +-- 198.51.100.1 --+-------- gwb --- hostb
  twin  --+-- gwa2 10.1.0.252 --+                  +-- hostd
`

type pairDemo struct {
	demo
	scene *takeover.Scene
}

// RunStandby is Run for a site of two routers.
func RunStandby(ctx context.Context, out io.Writer, ces string) (err error) {
	bed, err := testbed.Up(takeover.Topology(), testbed.Options{CES: ces})
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, bed.Close()) }()

	d := &pairDemo{demo: demo{out, bed}}
	return d.play(ctx, "docs/guides/standby.md has the guide", []step{
		{"Two routers are one site", d.start},
		{"The active router loses power", func(ctx context.Context) error { return d.outlast(ctx, takeover.PowerOff) }},
		{"It comes back, and stands by", d.restore},
		{"A planned handover: ces standby handover", func(ctx context.Context) error { return d.outlast(ctx, takeover.HandOver) }},
		{"Nothing was lost", d.finish},
	})
}

func (d *pairDemo) start(ctx context.Context) (err error) {
	fmt.Fprint(d.out, pairPicture+"\n")
	if d.scene, err = takeover.Start(ctx, d.bed); err != nil {
		return err
	}
	d.say("hosta is calling hostb, and hostc a public phone. twin is uploading to both by FTP.")
	d.say("hosta has an idle SSH session to hostd.\n")
	return d.showStandby(ctx)
}

func (d *pairDemo) showStandby(ctx context.Context) error {
	active, standby, err := d.scene.Pair.Settle(ctx)
	if err != nil {
		return err
	}
	d.say("%s$ ces status", standby.Name)
	out, err := standby.CES(ctx, "status")
	if d.quote(out); err == nil {
		d.ok("%s is active, and %s is ready to take over", active.Name, standby.Name)
	}
	return err
}

func (d *pairDemo) outlast(ctx context.Context, event takeover.Event) error {
	gaps, err := d.scene.Outlast(ctx, event)
	if err != nil {
		return err
	}
	for _, gap := range gaps {
		d.say("the call %s had a gap of %v", gap.Call, gap.Length.Round(time.Millisecond))
	}
	d.ok("the other router has taken over; a registered phone rings, and cached proxy addresses mean the same hosts")
	return nil
}

func (d *pairDemo) restore(ctx context.Context) error {
	if err := d.scene.Pair.Restore(ctx); err != nil {
		return err
	}
	return d.showStandby(ctx)
}

func (d *pairDemo) finish(ctx context.Context) error {
	err := d.scene.Finish(ctx)
	if err == nil {
		d.ok("both uploads are whole, the SSH session answers, and the far phones' hang-ups get through")
	}
	return err
}
