package main

import (
	"time"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
)

const analyzeHelp = `Report on the calls and RTP streams in a capture.

It reads pcap and pcapng files, compressed or not, folders of them, or standard input for "-". Several files are merged as one capture.
It needs no gateway and no config, and no privilege except for --interface. Ctrl-C gives the results so far.`

// analyzeFlags is what the user asked of "ces voice analyze". The commands merge, submit and
// "calls test" have some of the flags.
type analyzeFlags struct {
	files        []string
	iface, hep   string
	compare      []string
	points       []string
	further      []point  // those two, with their folders expanded
	warnings     []string // about the folders
	title        string
	shard        shardFlag
	payloadTypes []uint
	minLength    uint16
	credentials  bool

	filter                 filter
	json, ladder, messages bool
	csv, html              string

	pcap, payloads, packets, wav string
	jitterBuffer                 time.Duration
}

// A point is a place of capture besides the first.
type point struct {
	title string
	files []string
}

// readingFlags bear on the analysis itself.
func (f *analyzeFlags) readingFlags() *pflag.FlagSet {
	flags := new(pflag.FlagSet)
	flags.BoolVar(&f.credentials, "credentials", false, "leave password hashes and media keys unmasked in the messages")
	flags.UintSliceVar(&f.payloadTypes, "payload-type", nil, "find only streams with one of these payload `TYPES`, such as 0,8")
	flags.Uint16Var(&f.minLength, "min-length", 0, "find only streams with payloads of at least this many `BYTES`")
	return flags
}

// reportFlags choose the outputs that need no packets.
func (f *analyzeFlags) reportFlags() *pflag.FlagSet {
	flags := new(pflag.FlagSet)
	flags.BoolVar(&f.ladder, "ladder", false, "draw each call's messages and streams")
	flags.BoolVar(&f.messages, "messages", false, "show each call's SIP messages in full")
	flags.BoolVar(&f.json, "json", false, "print JSON")
	flags.StringVar(&f.csv, "csv", "", "write calls.csv, streams.csv, windows.csv and others to `DIR`")
	flags.StringVar(&f.html, "html", "", "write a self-contained report to `FILE`")
	cobra.CheckErr(cobra.MarkFlagDirname(flags, "csv"))
	return flags
}

// extractFlags choose the outputs that need the packets themselves.
func (f *analyzeFlags) extractFlags() *pflag.FlagSet {
	flags := new(pflag.FlagSet)
	flags.StringVar(&f.pcap, "pcap", "", "write a pcap file for each call to `DIR`")
	flags.StringVar(&f.payloads, "payloads", "", "write each stream's raw payloads to `DIR`")
	flags.StringVar(&f.packets, "packets", "", "write each packet's number, call and stream to `FILE`, as CSV")
	flags.StringVar(&f.wav, "wav", "", "write each direction's audio, as sent and as heard, to `DIR`")
	flags.DurationVar(&f.jitterBuffer, "jitter-buffer", 60*time.Millisecond, "for the audio as heard, drop packets that are more than `TIME` late")
	for _, name := range []string{"pcap", "payloads", "wav"} {
		cobra.CheckErr(cobra.MarkFlagDirname(flags, name))
	}
	return flags
}

func addFlags(cmd *cobra.Command, sets ...*pflag.FlagSet) {
	for _, set := range sets {
		cmd.Flags().AddFlagSet(set)
	}
}

func voiceCommand() *cobra.Command {
	voice := command("voice", "Analyze calls from a capture", (*cobra.Command).Help)
	voice.AddCommand(analyzeCommand(), mergeCommand(), submitCommand())
	return voice
}

func analyzeCommand() *cobra.Command {
	var f analyzeFlags
	cmd := &cobra.Command{
		Use:   "analyze FILE... | FOLDER | - | --interface IF | --hep ADDRESS",
		Short: "Say how the calls and RTP streams in a capture went, and why",
		Long:  analyzeHelp,
		Example: "  ces voice analyze --html report.html --wav audio calls.pcap\n" +
			"  ces voice analyze lan.pcap --point wan.pcap --point server.pcap\n" +
			"  ssh router tcpdump -i lan0 -w - udp | ces voice analyze --json -",
		RunE: func(cmd *cobra.Command, files []string) error {
			f.files = files
			if err := f.check(cmd.Context()); err != nil {
				return err
			}
			if f.shard.count > 0 {
				return f.analyzeShard(cmd)
			}
			_, err := f.report(cmd, analyzing(f.source()))
			return err
		},
	}
	flags := cmd.Flags()
	flags.StringVarP(&f.iface, "interface", "i", "", "capture on interface `IF`, or on \"any\", until Ctrl-C")
	flags.StringVar(&f.hep, "hep", "", "take HEP by UDP and TCP at `ADDRESS`, such as 127.0.0.1:9060, until Ctrl-C")
	flags.StringArrayVar(&f.compare, "compare", nil, "match packets with `FILE`, captured at a second point, for loss and one-way delay between the two")
	flags.StringArrayVar(&f.points, "point", nil, "follow streams through a further point, whose capture is the file or folder `PATH`; repeat it for each")
	flags.Var(&f.shard, "shard", "analyze slice `I/N` of the files, such as 2/8, and print it for \"ces voice merge\"")
	addFlags(cmd, f.readingFlags(), f.filter.flags(), f.reportFlags(), f.extractFlags())
	return cmd
}
