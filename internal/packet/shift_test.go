package packet

import (
	"bytes"
	"testing"
)

func FuzzOptions(f *testing.F) {
	f.Add(SYNOptions{MSS: 1460, Scale: 7, SACK: true}.Bytes(), uint32(1))
	f.Add([]byte{1, optionSACK, 10, 0, 0, 0, 1, 0xff, 0xff, 0xff, 0xff}, uint32(9))
	f.Fuzz(func(t *testing.T, options []byte, by uint32) {
		const most = 40
		v := TCP(nil, here, there, Segment{Flags: SYN, Options: options[:min(len(options), most)], Payload: []byte("data")})
		before, read := v.Segment(), v.Segment().SYNOptions()
		before.Options = bytes.Clone(before.Options)
		if again := (Segment{Options: read.Bytes()}).SYNOptions(); again != read {
			t.Errorf("%+v became %+v", read, again)
		}
		v.Shift(Shift{Seq: by, Ack: by})
		if !v.ChecksumOK() {
			t.Errorf("shifted to %x", v.Bytes)
		}
		v.Shift(Shift{Seq: -by, Ack: -by})
		if after := v.Segment(); !bytes.Equal(after.Options, before.Options) || !bytes.Equal(after.Payload, before.Payload) {
			t.Errorf("%+v came back as %+v", before, after)
		}
	})
}
