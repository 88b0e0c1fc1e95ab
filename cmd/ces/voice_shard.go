package main

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strconv"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"customeredge/cmd/ces/internal/shard"
	"customeredge/internal/terminal"
	"customeredge/voice"
)

// A shardFlag is I/N. The zero one is not set.
type shardFlag struct{ number, count int }

func (s *shardFlag) Set(text string) error {
	number, count, _ := strings.Cut(text, "/")
	s.number, _ = strconv.Atoi(number)
	s.count, _ = strconv.Atoi(count)
	if s.number < 1 || s.number > s.count || s.count > shard.MaxCount {
		return fmt.Errorf("write it as in 2/8, with I from 1 to N, and N up to %d", shard.MaxCount)
	}
	return nil
}

func (s *shardFlag) String() string {
	return choose(s.count == 0, "", fmt.Sprint(s.number, "/", s.count))
}
func (*shardFlag) Type() string { return "shard" }

// analyzeShard keeps all that any report may need, as those are chosen at the merge.
func (f *analyzeFlags) analyzeShard(cmd *cobra.Command) (err error) {
	reading := new(analyzeFlags).readingFlags()
	cmd.Flags().Visit(func(flag *pflag.Flag) {
		if flag.Name != "shard" && flag.Name != "json" && flag.Name != "config" && reading.Lookup(flag.Name) == nil {
			err = fmt.Errorf(`--%s does not go with --shard; reports and filters are for "ces voice merge"`, flag.Name)
		}
	})
	if err != nil {
		return err
	}
	inputs, err := f.inputs()
	if err != nil {
		return err
	}
	console := terminal.NewConsole(cmd.ErrOrStderr())
	defer console.Clear()
	go limitGarbage(cmd.Context())
	o := f.reading()
	o.Text, o.Seconds, o.Progress = true, true, func(p voice.Progress) { console.Status(howFar(p)) }
	label := shard.Label{Number: f.shard.number, Count: f.shard.count, Inputs: inputs, Title: f.title, Warnings: f.warnings}
	return shard.Write(cmd.OutOrStdout(), label, func(w io.Writer) error {
		return voice.Shard(cmd.Context(), f.source(), f.shard.number-1, f.shard.count, o, w)
	})
}

// inputs sums up what all shards must agree on. It leaves out folders, which machines may mount apart.
func (f *analyzeFlags) inputs() (string, error) {
	sum := sha256.New()
	fmt.Fprintln(sum, ownVersion(), f.payloadTypes, f.minLength, f.credentials)
	for _, name := range f.files {
		info, err := os.Stat(name)
		if name == "-" || err == nil && !info.Mode().IsRegular() {
			return "", fmt.Errorf("only plain files can be cut into shards, and %q is not one", name)
		}
		if err != nil {
			return "", err
		}
		fmt.Fprintf(sum, "%q %d\n", filepath.Base(name), info.Size())
	}
	return fmt.Sprintf("%.8x", sum.Sum(nil)), nil
}

func mergeCommand() *cobra.Command {
	var f analyzeFlags
	cmd := &cobra.Command{
		Use:   "merge SHARD... | FOLDER",
		Short: `Report on the shards that "ces voice analyze --shard" has made, as one run would`,
		Example: "  for i in 1 2 3 4; do ces voice analyze --shard $i/4 /var/captures >shard-$i.jsonl & done; wait\n" +
			"  ces voice merge --html report.html shard-*.jsonl",
		Args: cobra.MinimumNArgs(1),
		RunE: func(cmd *cobra.Command, names []string) error {
			shards, err := shard.Open(names)
			if err != nil {
				return errors.Join(err, errors.New(`nothing was merged; run those shards again, with "ces voice analyze --shard" or "ces voice submit"`))
			}
			defer shards.Close()
			if err := errors.Join(f.checkInputs(names), f.checkOutputs(cmd.Context())); err != nil {
				return err
			}
			f.title, f.warnings = shards.Title, shards.Warnings
			_, err = f.report(cmd, func(ctx context.Context, o voice.Options) (voice.Summary, error) {
				return voice.Merge(ctx, shards.Journals, o)
			})
			return err
		},
	}
	addFlags(cmd, f.filter.flags(), f.reportFlags())
	return cmd
}
