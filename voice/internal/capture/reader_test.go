package capture

import (
	"bytes"
	"compress/gzip"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"testing/iotest"
	"time"

	"github.com/google/go-cmp/cmp"
	"github.com/gopacket/gopacket/pcapgo"
)

func zipped(t testing.TB, members ...[]byte) []byte {
	var b bytes.Buffer
	for _, m := range members {
		w := gzip.NewWriter(&b)
		_, err := w.Write(m)
		check(t, errors.Join(err, w.Close()))
	}
	return b.Bytes()
}

// encode writes fixed-size values one after another.
func encode(o binary.ByteOrder, values ...any) (b []byte) {
	for _, v := range values {
		var err error
		if b, err = binary.Append(b, o, v); err != nil {
			panic(err)
		}
	}
	return b
}

func bigEndianPcap(frames []Frame) []byte {
	b := encode(be, uint32(pcapNano), []uint16{2, 4}, []uint32{0, 0, 65535, 1<<28 | linkRaw})
	for _, f := range frames {
		b = append(b, encode(be, []uint32{uint32(f.Time.Unix()), uint32(f.Time.Nanosecond()), uint32(len(f.Data)), uint32(f.Length)}, f.Data)...)
	}
	return b
}

func block(o binary.ByteOrder, kind uint32, values ...any) []byte {
	body := encode(o, values...)
	body = append(body, make([]byte, -len(body)&3)...)
	size := uint32(len(body) + blockFraming)
	return encode(o, kind, size, body, size)
}

func section(o binary.ByteOrder) []byte {
	return block(o, blockSection, uint32(sectionMagic), []uint16{1, 0}, int64(-1))
}

func formats(t testing.TB, frames []Frame) map[string][]byte {
	micro := asPcap(t, pcapgo.NewWriter, frames)
	return map[string][]byte{
		"micro":        micro,
		"nano":         asPcap(t, pcapgo.NewWriterNanos, frames),
		"big-endian":   bigEndianPcap(frames),
		"pcapng":       asPcapng(t, frames),
		"gzip":         zipped(t, asPcapng(t, frames)),
		"gzip in part": zipped(t, micro[:50], micro[50:]),
	}
}

func TestFormats(t *testing.T) {
	want := numbered(1, 2, 3, 4, 5)
	want[3].Data, want[3].Length = make([]byte, bufferSize+1), bufferSize+1
	for name, file := range formats(t, want) {
		for _, r := range []io.Reader{bytes.NewReader(file), iotest.OneByteReader(bytes.NewReader(file)), iotest.DataErrReader(bytes.NewReader(file))} {
			got, warnings, err := drain(NewReader("test", r))
			if diff := cmp.Diff(want, got, cmp.Comparer(bytes.Equal)); diff != "" || warnings != nil || err != nil {
				t.Errorf("%s: %v, %v\n%.2000s", name, warnings, err, diff)
			}
		}
	}
}

func TestPcapngSectionsAndInterfaces(t *testing.T) {
	le := binary.LittleEndian
	file := slices.Concat(
		section(le),
		block(le, blockInterface, []uint16{linkEthernet, 0}, uint32(0)),
		block(le, blockInterface, []uint16{linkCooked2, 0}, uint32(0),
			[]uint16{2, 5}, []byte("wlan0\x00\x00\x00"), []uint16{optionResolution, 1}, []byte{0x80 | 10, 0, 0, 0}, []uint16{optionOffset, 8}, int64(100)),
		block(le, blockPacket, []uint32{1, 0, 1024 + 512, 1, 9}, []byte("a")),
		block(le, 0xbad, []byte("a block of another kind")),
		block(le, blockPacket, []uint32{0, 0, 2_000_001, 2, 2}, []byte("bc\x00\x00"), []uint16{1, 4}, []byte("note")),
		section(be),
		block(be, blockInterface, []uint16{linkRaw, 0}, uint32(0), []uint16{optionResolution, 1}, []byte{12}),
		block(be, blockOldPacket, []uint16{0, 7}, uint64(3_000_000_004_999), []uint32{1, 1}, []byte("d")),
		block(be, blockSimple, uint32(3), []byte("efg")),
	)
	want := []Frame{
		{"test", 1, time.Unix(101, 5e8), linkCooked2, []byte("a"), 9},
		{"test", 2, time.Unix(2, 1000), linkEthernet, []byte("bc"), 2},
		{"test", 3, time.Unix(3, 4), linkRaw, []byte("d"), 1},
		{"test", 4, time.Unix(3, 4), linkRaw, []byte("efg"), 3},
	}
	got, warnings, err := readBytes(file)
	if diff := cmp.Diff(want, got); diff != "" || warnings != nil || err != nil {
		t.Errorf("%v, %v\n%s", warnings, err, diff)
	}
}

func TestEveryCutGivesTheFramesBeforeIt(t *testing.T) {
	all := numbered(1, 2, 3)
	for name, file := range formats(t, all) {
		quiet, most := 0, 0
		for n := 1; n < len(file); n++ {
			got, warnings, err := readBytes(file[:n])
			switch {
			case err != nil && most > 0, len(got) < most, len(got) > 0 && !cmp.Equal(got, all[:len(got)]):
				t.Fatalf("%s cut at %d: %d frames, %v", name, n, len(got), err)
			case err == nil && warnings == nil:
				quiet++
			case err == nil && string(warnings[0]) != fmt.Sprint("test is cut off after packet ", len(got)):
				t.Fatalf("%s cut at %d: %v", name, n, warnings)
			}
			most = len(got)
		}
		// Only a cut between two records can pass for the end.
		if quiet > 4 || most < 2 {
			t.Errorf("%s: %d cuts gave no warning, and the last gave %d frames", name, quiet, most)
		}
	}
}

func TestDamage(t *testing.T) {
	le := binary.LittleEndian
	pcap, ng := asPcap(t, pcapgo.NewWriter, numbered(1)), asPcapng(t, numbered(1))
	for want, file := range map[string][]byte{
		"a packet claims 4294967295 bytes": slices.Concat(pcap, bytes.Repeat([]byte{255}, 16)),
		"a block claims 0 bytes":           slices.Concat(ng, make([]byte, 12)),
		"two lengths differ":               slices.Concat(ng, encode(le, []uint32{6, 12, 16})),
		"interface 5":                      slices.Concat(ng, block(le, blockPacket, []uint32{5, 0, 0, 0, 0})),
		"too short":                        slices.Concat(ng, block(le, blockPacket, []uint32{0, 0, 0, 1, 1})),
		"2106":                             slices.Concat(ng, block(le, blockPacket, []uint32{0, 1 << 31, 0, 0, 0})),
		"time resolution":                  slices.Concat(ng, block(le, blockInterface, uint64(1), []uint16{optionResolution, 1}, []byte{0xff})),
		"before any interface":             slices.Concat(ng, section(le), block(le, blockSimple, uint32(0))),
	} {
		got, warnings, err := readBytes(file)
		if len(got) != 1 || err != nil || len(warnings) != 1 || !strings.Contains(string(warnings[0]), want) {
			t.Errorf("want a frame and a warning of %q, got %d, %v, %v", want, len(got), warnings, err)
		}
	}
	for file, want := range map[string]error{"": errEmpty, "ab": errFormat, "INVITE sip:": errFormat, string(zipped(t, []byte("some text"))): errFormat} {
		if _, _, err := readBytes([]byte(file)); !errors.Is(err, want) {
			t.Errorf("%q: %v, want %v", file, err, want)
		}
	}
}

func TestFilesAreMergedByTime(t *testing.T) {
	var names []string
	var size int64
	for i, file := range [][]byte{
		asPcapng(t, numbered(8, 9)),
		zipped(t, asPcap(t, pcapgo.NewWriter, numbered(2, 4, 6))),
		asPcap(t, pcapgo.NewWriter, nil),
		nil,
		asPcap(t, pcapgo.NewWriter, numbered(1, 3, 5, 7)),
	} {
		names = append(names, filepath.Join(t.TempDir(), fmt.Sprint(i)))
		check(t, os.WriteFile(names[i], file, 0o600))
		if len(file) > pcapHeader {
			size += int64(len(file))
		}
	}
	src := NewFiles(names)
	frames, warnings, err := drain(src)
	check(t, err)
	var got []string
	for _, f := range frames {
		got = append(got, fmt.Sprintf("%d=%s#%d", f.Data[30], filepath.Base(f.File), f.Number))
	}
	if want := "1=4#1 2=1#1 3=4#2 4=1#2 5=4#3 6=1#3 7=4#4 8=0#1 9=0#2"; strings.Join(got, " ") != want {
		t.Errorf("got %v, want %s", got, want)
	}
	if len(warnings) != 1 || !strings.HasSuffix(string(warnings[0]), "3 is empty") {
		t.Errorf("warnings: %v", warnings)
	}
	if read, total := src.Progress(); read != size || total != size {
		t.Errorf("read %d of %d, want %d", read, total, size)
	}
	if frames, _, err := drain(NewFiles(append(names, "missing"))); frames != nil || !errors.Is(err, os.ErrNotExist) {
		t.Errorf("with a missing file: %d frames, %v", len(frames), err)
	}
}

func TestASlowPipeIsNotWaitedFor(t *testing.T) {
	r, w := io.Pipe()
	defer w.Close()
	file := asPcap(t, pcapgo.NewWriter, numbered(1, 2, 3))
	go w.Write(file[:len(file)-5]) //nolint:errcheck // the frames show that it worked
	ctx, cancel := context.WithCancel(t.Context())
	p := Start(ctx, NewReader("pipe", r))
	for seen := 0; seen < 2; {
		b, err := p.Next()
		check(t, err)
		seen += len(b.Packets)
	}
	cancel()
	if _, err := p.Next(); !errors.Is(err, context.Canceled) {
		t.Errorf("after cancelling: %v", err)
	}
}

func FuzzReader(f *testing.F) {
	for _, file := range formats(f, numbered(1, 2)) {
		f.Add(file)
	}
	f.Fuzz(func(t *testing.T, file []byte) {
		frames, _, _ := readBytes(file)
		bytewise, _, _ := drain(NewReader("test", iotest.OneByteReader(bytes.NewReader(file))))
		if diff := cmp.Diff(frames, bytewise, cmp.Comparer(bytes.Equal)); diff != "" {
			t.Errorf("the size of reads matters:\n%s", diff)
		}
		for i, f := range frames {
			if f.Number != int64(i+1) || f.Length < len(f.Data) || f.Time.Year() < 1970 || f.Time.Year() > 2107 {
				t.Errorf("frame %d is %+v", i+1, f)
			}
		}
	})
}
