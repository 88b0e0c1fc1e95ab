package main

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"customeredge/internal/terminal"
)

const analyzeHelp = `Report on the calls and RTP streams in a capture.

It reads pcap and pcapng files, gzipped or not, or standard input for "-". Several files are merged as one capture.
It needs no gateway and no config, and no privilege except for --interface. Ctrl-C gives the results so far.`

// analyzeFlags is what the user asked of "ces voice analyze".
type analyzeFlags struct {
	files        []string
	iface        string
	compare      []string
	payloadTypes []uint
	minLength    uint16

	json                                    bool
	csv, html, pcap, payloads, packets, wav string
	jitterBuffer                            time.Duration
}

func voiceCommand() *cobra.Command {
	var f analyzeFlags
	analyze := &cobra.Command{
		Use:   "analyze FILE... | - | --interface IF",
		Short: "Report on the calls and RTP streams in a capture",
		Long:  analyzeHelp,
		Example: "  ces voice analyze --html report.html --wav audio calls.pcap\n" +
			"  ces voice analyze lan.pcap --compare wan.pcap\n" +
			"  ssh router tcpdump -i lan0 -w - udp | ces voice analyze --json -",
		RunE: func(cmd *cobra.Command, files []string) error {
			f.files = files
			if err := f.check(); err != nil {
				return err
			}
			return f.analyze(cmd.Context(), cmd.OutOrStdout(), terminal.NewConsole(cmd.ErrOrStderr()))
		},
	}
	flags := analyze.Flags()
	flags.StringVarP(&f.iface, "interface", "i", "", "capture on interface `IF`, or on \"any\", until Ctrl-C")
	flags.StringArrayVar(&f.compare, "compare", nil, "match packets with `FILE`, captured at a second point, for loss and one-way delay between the two")
	flags.UintSliceVar(&f.payloadTypes, "payload-type", nil, "find only streams with one of these payload `TYPES`, such as 0,8")
	flags.Uint16Var(&f.minLength, "min-length", 0, "find only streams with payloads of at least this many `BYTES`")
	flags.BoolVar(&f.json, "json", false, "print JSON")
	flags.StringVar(&f.csv, "csv", "", "write calls.csv, streams.csv, windows.csv and others to `DIR`")
	flags.StringVar(&f.html, "html", "", "write a self-contained report to `FILE`")
	flags.StringVar(&f.pcap, "pcap", "", "write a pcap file for each call to `DIR`")
	flags.StringVar(&f.payloads, "payloads", "", "write each stream's raw payloads to `DIR`")
	flags.StringVar(&f.packets, "packets", "", "write each packet's number, call and stream to `FILE`, as CSV")
	flags.StringVar(&f.wav, "wav", "", "write each direction's audio, as sent and as heard, to `DIR`")
	flags.DurationVar(&f.jitterBuffer, "jitter-buffer", 60*time.Millisecond, "for the audio as heard, drop packets that are more than `TIME` late")
	for _, name := range []string{"csv", "pcap", "payloads", "wav"} {
		cobra.CheckErr(analyze.MarkFlagDirname(name))
	}

	voice := command("voice", "Analyze calls from a capture", (*cobra.Command).Help)
	voice.AddCommand(analyze)
	return voice
}

func (f *analyzeFlags) check() error {
	switch {
	case len(f.files) == 0 && f.iface == "":
		return errors.New(`name a capture file, "-" for standard input, or an --interface`)
	case len(f.files) > 0 && f.iface != "":
		return errors.New("give files or --interface, not both")
	case len(f.compare) > 0 && (f.iface != "" || slices.Contains(f.files, "-") || slices.Contains(f.compare, "-")):
		return errors.New("--compare reads each capture more than once, so both must be files")
	case slices.ContainsFunc(f.payloadTypes, func(n uint) bool { return n > 127 }):
		return errors.New("--payload-type takes numbers from 0 to 127")
	case slices.Contains([]string{f.csv, f.html, f.pcap, f.payloads, f.packets, f.wav}, "-"):
		return errors.New("only the table and --json go to standard output: name a file or directory")
	case f.jitterBuffer < 0:
		return errors.New("--jitter-buffer cannot be negative")
	}
	// "--html *.pcap" would take a capture for the report's name.
	for _, out := range []string{f.html, f.packets} {
		if ext := filepath.Ext(out); slices.Contains([]string{".pcap", ".pcapng", ".cap", ".gz"}, ext) {
			return fmt.Errorf("will not write to %s, which has the name of a capture", terminal.Cell(out))
		}
	}
	for _, in := range slices.Concat(f.files, f.compare) {
		if _, err := os.Stat(in); err != nil && in != "-" {
			return err
		}
		base := filepath.Base(in)
		ours := strings.HasPrefix(base, "call-") || strings.HasPrefix(base, "stream-")
		if sameFile(in, f.html) || sameFile(in, f.packets) || ours && sameFile(filepath.Dir(in), f.pcap) {
			return fmt.Errorf("the output would overwrite %s", terminal.Cell(in))
		}
	}
	return nil
}

func sameFile(a, b string) bool {
	infoA, errA := os.Stat(a)
	infoB, errB := os.Stat(b)
	return errA == nil && errB == nil && os.SameFile(infoA, infoB)
}
