package voice

import (
	"errors"
	"fmt"
	"io/fs"
	"math"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"customeredge/testenv/internal/bedtest"
	"customeredge/testenv/internal/tshark"
	"customeredge/voice"
)

func runTshark(t *testing.T, args ...string) string {
	t.Helper()
	return output(t, exec.CommandContext(t.Context(), "tshark", append(args, "-o", "rtp.heuristic_rtp:TRUE")...))
}

// agree compares a capture's streams with tshark's, after amend has allowed
// for the differences that docs/voice-measures.md explains.
func agree(t *testing.T, file string, amend func(*tshark.Stream)) []voice.Stream {
	t.Helper()
	ours := analyze(t, file).Streams
	theirs := bedtest.Must(tshark.Parse(runTshark(t, tshark.Args(file)...)))(t)
	if len(ours) != len(theirs) {
		t.Fatalf("we find %d streams, and tshark %d", len(ours), len(theirs))
	}
	for _, want := range theirs {
		amend(&want)
		i := slices.IndexFunc(ours, func(s voice.Stream) bool {
			return s.Source == want.Source && s.Destination == want.Destination && s.SSRC == want.SSRC
		})
		if i < 0 {
			t.Fatalf("we lack %+v", want)
		}
		s := ours[i]
		mean, most := value(s.JitterMs), value(s.MaxJitterMs)
		t.Logf("%d packets, %d lost, jitter %.3f and at most %.3f; tshark: %+v", s.Packets, s.Lost, mean, most, want)
		if s.Packets != want.Packets || s.Lost != want.Lost || !alike(mean, want.JitterMs) || !alike(most, want.MaxJitterMs) {
			t.Errorf("stream %#x differs", s.SSRC)
		}
	}
	return ours
}

func value(p *float64) float64 {
	if p == nil {
		return 0
	}
	return *p
}

// alike allows for the packets that tshark leaves out of its jitter.
func alike(ours, theirs float64) bool { return math.Abs(ours-theirs) <= 0.002+0.05*theirs }

// videoJitter is the mean jitter of the packets as tshark decodes them. Its own
// leaves out those with a marker, which in video end every frame.
func videoJitter(t *testing.T, file string, ssrc uint32) float64 {
	fields := strings.NewReader(runTshark(t, "-r", file, "-Y", fmt.Sprint("rtp.ssrc==", ssrc), "-T", "fields", "-e", "frame.time_relative", "-e", "rtp.timestamp"))
	var seconds, timestamp, last, jitter, sum float64
	for n := 0.0; ; n++ {
		if _, err := fmt.Fscan(fields, &seconds, &timestamp); err != nil {
			return sum / (n - 1)
		}
		transit := seconds*1000 - timestamp/90
		if n > 0 {
			jitter += (math.Abs(transit-last) - jitter) / 16
		}
		last, sum = transit, sum+jitter
	}
}

func TestSamples(t *testing.T) {
	t.Parallel()
	bedtest.Need(t, "tshark")
	for name, own := range ownSamples {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			got := agree(t, writeSample(t, own.compose), func(*tshark.Stream) {})
			if len(got) != own.streams || slices.ContainsFunc(got, func(s voice.Stream) bool { return value(s.JitterMs) == 0 }) {
				t.Errorf("want %d streams, each with jitter: %+v", own.streams, got)
			}
		})
	}
	dir := os.Getenv("CES_CAPTURES")
	if dir == "" {
		dir = "../../../../shared/samples/captures"
		if _, err := os.Stat(dir); errors.Is(err, fs.ErrNotExist) {
			return // the public captures are not ours to hand out
		}
	}
	for name, streams := range map[string]int{"compound-rtcp.pcap": 0, "fax-call.pcap": 2, "ipv6-fragments.pcap": 0, "mixed-rtp.pcapng": 5} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			got := agree(t, filepath.Join(dir, name), func(s *tshark.Stream) {
				switch s.SSRC {
				case 0x0eaf0eaf:
					s.Packets += 27 // which it takes for malformed T.38
				case 0x1646:
					s.JitterMs = videoJitter(t, filepath.Join(dir, name), s.SSRC)
				}
			})
			if len(got) != streams {
				t.Errorf("%d streams, want %d", len(got), streams)
			}
		})
	}
}
