package main

import (
	"compress/gzip"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"

	"github.com/spf13/cobra"

	"customeredge/ces"
	"customeredge/internal/draft"
	"customeredge/internal/terminal"
)

func backupCommand(o *ces.Options) *cobra.Command {
	var force bool
	cmd := &cobra.Command{
		Use:   "backup FILE",
		Short: "Write the config, keys and state to one file",
		Long: `Write the config, the secrets and certificates that it names, the site's keys and its
state to one file, for "ces restore". The gateway may be running or not.

The file holds the site's private key, so only its owner can read it. It appears whole
or not at all. With - for FILE, it goes to standard output.`,
		Args: cobra.ExactArgs(1),
	}
	cmd.Flags().BoolVar(&force, "force", false, "replace FILE if it is an earlier backup")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		giveWayToPackets()
		data, err := ces.Backup(cmd.Context(), *o)
		if err != nil {
			return err
		}
		if args[0] != "-" {
			return saveBackup(args[0], data, force)
		}
		if terminal.Is(cmd.OutOrStdout()) {
			return errors.New("standard output is a terminal; name a file, or redirect it")
		}
		_, err = cmd.OutOrStdout().Write(data)
		return err
	}
	return cmd
}

func saveBackup(path string, data []byte, force bool) error {
	if info, err := os.Lstat(path); err == nil && !info.Mode().IsRegular() {
		return fmt.Errorf("%s is not a plain file; name a new file, or - for standard output", path)
	}
	if force && !mayBeReplaced(path) {
		return fmt.Errorf("%s is not a backup, and was left as it is; name another file", path)
	}
	f, err := draft.Write(path, data)
	if err != nil {
		return err
	}
	if force {
		return f.Replace()
	}
	if err = f.Create(); errors.Is(err, fs.ErrExist) {
		return fmt.Errorf("%s exists, and was left as it is; name another file, or add --force", path)
	}
	return err
}

// mayBeReplaced keeps a slip of the hand from the config or the key: a file that exists must
// be empty, or in gzip.
func mayBeReplaced(path string) bool {
	f, err := os.Open(path)
	if err != nil {
		return true
	}
	defer f.Close()
	_, err = gzip.NewReader(f)
	return err == nil || errors.Is(err, io.EOF)
}

func restoreCommand(o *ces.Options) *cobra.Command {
	var choices ces.RestoreOptions
	cmd := &cobra.Command{
		Use:   "restore FILE",
		Short: "Put back the config, keys and state of a backup",
		Long: `Put back a file from "ces backup", on this machine or another. The config goes where
--config says, and the rest where the config says. With - for FILE, it is read from
standard input.

It checks the whole file first, and changes nothing if that is damaged or a gateway is
running. Afterwards it names the interfaces that this machine does not have.`,
		Args: cobra.ExactArgs(1),
	}
	cmd.Flags().BoolVar(&choices.Replace, "force", false, "replace a config, keys or state that exist")
	cmd.Flags().BoolVar(&choices.KeepConfig, "keep-config", false, "restore only keys and state, for the config that is there")
	cmd.Flags().BoolVar(&choices.Anywhere, "anywhere", false, "write secrets and certificates outside the config's directory too")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		in := cmd.InOrStdin()
		if args[0] != "-" {
			f, err := os.Open(args[0])
			if err != nil {
				return err
			}
			defer f.Close()
			in = f
		}
		report, err := ces.Restore(*o, in, choices)
		if err != nil {
			return fmt.Errorf("cannot restore %s: %w", args[0], err)
		}
		_, err = io.WriteString(cmd.OutOrStdout(), report)
		return err
	}
	return cmd
}
