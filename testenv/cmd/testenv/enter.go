package main

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"syscall"

	"github.com/spf13/cobra"

	"customeredge/testenv/internal/testbed"
)

func shellCommand(o *options) *cobra.Command {
	return &cobra.Command{
		Use:   "shell HOST",
		Short: "Open a shell on a host",
		Args:  cobra.ExactArgs(1),
		RunE:  func(_ *cobra.Command, args []string) error { return o.become(args[0], "bash", "--norc") },
	}
}

func execCommand(o *options) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "exec HOST COMMAND [ARG...]",
		Short: "Run a command on a host, in the host's folder",
		Args:  cobra.MinimumNArgs(2),
		RunE: func(_ *cobra.Command, args []string) error {
			if len(args) > 2 && args[1] == "--" {
				return o.become(args[0], args[2:]...)
			}
			return o.become(args[0], args[1:]...)
		},
	}
	cmd.Flags().SetInterspersed(false) // flags after HOST are the command's
	return cmd
}

func captureCommand(o *options) *cobra.Command {
	var file, filter string
	cmd := &cobra.Command{
		Use:   "capture HOST [INTERFACE]",
		Short: "Show or save a host's packets with tcpdump",
		Args:  cobra.RangeArgs(1, 2),
		RunE: func(_ *cobra.Command, args []string) error {
			iface := "any"
			if len(args) == 2 {
				iface = args[1]
			}
			// Immediate mode gives each packet a full-size slot, so the default
			// buffer overflows in a small burst.
			tcpdump := []string{"tcpdump", "-n", "-l", "--immediate-mode", "-B", "131072", "-Z", "root", "-i", iface}
			if file != "" {
				path, err := filepath.Abs(file)
				if err != nil {
					return err
				}
				if file == "-" {
					path = file
				}
				tcpdump = append(tcpdump, "-U", "-w", path)
			}
			return o.become(args[0], append(tcpdump, "--", filter)...)
		},
	}
	cmd.Flags().StringVarP(&file, "write", "w", "", "save to a pcap file, or to standard output for -")
	cmd.Flags().StringVarP(&filter, "filter", "f", "", "a pcap filter, such as \"udp port 5060\"")
	return cmd
}

// become replaces this process with a program on a host. The program then has our
// terminal and our signals, and its exit status is ours.
func (o *options) become(host string, argv ...string) error {
	bed, err := testbed.Find(o.name)
	if err != nil {
		return fmt.Errorf("%w; \"testenv list\" shows those that are up", err)
	}
	place, err := bed.Place(host)
	if err != nil {
		return err
	}
	// Put the ces that is beside us within reach.
	if err := os.Setenv("PATH", ownDir()+":"+os.Getenv("PATH")); err != nil {
		return err
	}
	path, err := exec.LookPath(argv[0])
	if err != nil {
		return err
	}
	if path, err = filepath.Abs(path); err != nil {
		return err
	}
	env := append(place.Environ(), "TERM="+os.Getenv("TERM"), "PS1="+host+"@"+bed.Name+`:\w\$ `)
	return place.Enter(func() error {
		if err := os.Chdir(place.Path()); err != nil {
			return err
		}
		return fmt.Errorf("run %s: %w", path, syscall.Exec(path, argv, env))
	})
}
