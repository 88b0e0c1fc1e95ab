package extract

import (
	"strconv"

	"customeredge/cmd/ces/internal/sheet"
	"customeredge/voice"
)

// NewList returns a Writer of a CSV file that gives each packet's call and stream.
func NewList(name string) (Writer, error) {
	f, err := sheet.Create(name, "file", "packet", "time", "kind", "call", "from", "stream", "sequence", "timestamp", "payload_type")
	return list{f}, err
}

type list struct{ *sheet.File }

func (l list) Packet(p *voice.Packet) error {
	for i := range p.Fragments {
		if err := l.add(&p.Fragments[i], p); err != nil {
			return err
		}
	}
	return l.add(&p.Frame, p)
}

func (l list) add(f *voice.Frame, p *voice.Packet) error {
	number := func(known bool, n uint64) string {
		if !known {
			return ""
		}
		return strconv.FormatUint(n, 10)
	}
	kind := [...]string{voice.KindSIP: "sip", voice.KindRTP: "rtp", voice.KindRTCP: "rtcp"}[p.Kind]
	rtp := p.Kind == voice.KindRTP
	return l.Write(
		f.File, strconv.FormatInt(f.Number, 10), sheet.Time(f.Time), kind,
		number(p.Leg.Call != 0, p.Leg.Call), p.Leg.From.String(), number(p.Stream != 0, uint64(p.Stream)),
		number(rtp, uint64(p.RTP.Sequence)), number(rtp, uint64(p.RTP.Timestamp)), number(rtp, uint64(p.RTP.PayloadType)),
	)
}

func (list) EndStream(int) error  { return nil }
func (list) EndCall(uint64) error { return nil }
