// Command ces runs a Customer Edge Switch, and shows what it is doing.
package main

import (
	"context"
	"fmt"
	"os"
	"os/signal"
	"syscall"

	"github.com/spf13/cobra"

	"customeredge/alg"
	"customeredge/alg/ftp"
	"customeredge/alg/sip"
	"customeredge/alg/tftp"
	"customeredge/ces"
	"customeredge/internal/linux/kernel"
	"customeredge/internal/terminal"
)

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	err := rootCommand().ExecuteContext(ctx)
	stop()
	if err != nil {
		fmt.Fprintln(os.Stderr, terminal.Scrub(err.Error()))
		os.Exit(1)
	}
}

func rootCommand() *cobra.Command {
	options := &ces.Options{ALGs: []alg.ALG{ftp.New(), sip.New(), tftp.New()}}
	root := &cobra.Command{
		Use:           "ces",
		Short:         "A Customer Edge Switch: private hosts reach each other by name",
		SilenceUsage:  true,
		SilenceErrors: true,
	}
	root.PersistentFlags().StringVarP(&options.ConfigFile, "config", "c", "/etc/ces/ces.yaml", "the site's config `FILE`")
	root.AddCommand(
		initCommand(options), checkCommand(options), doctorCommand(options), keyCommand(options),
		runCommand(options), reloadCommand(options), downCommand(options), backupCommand(options), restoreCommand(options),
		peersCommand(options), callsCommand(options), topCommand(options), explainCommand(options), traceCommand(options),
		inviteCommand(options), joinCommand(options), unpairCommand(options), clientCommand(options), standbyCommand(options),
		voiceCommand(), versionCommand(), manualCommand(),
	)
	root.AddCommand(listCommands(options)...)
	showUsageForWrongArgs(root)
	return root
}

func runCommand(o *ces.Options) *cobra.Command {
	cmd := command("run", "Run the gateway in the foreground", func(cmd *cobra.Command) error {
		hangUps := make(chan os.Signal, 1)
		signal.Notify(hangUps, syscall.SIGHUP)
		o.Reload = hangUps
		go limitGarbage(cmd.Context())
		return standByAgain(cmd.Context(), ces.Run(cmd.Context(), *o))
	})
	cmd.Flags().BoolVarP(&o.Verbose, "verbose", "v", false, "log debugging detail too")
	return cmd
}

func checkCommand(o *ces.Options) *cobra.Command {
	return command("check", "Check the config against this machine, changing nothing", func(cmd *cobra.Command) error {
		if err := ces.Check(*o); err != nil {
			return err
		}
		_, err := fmt.Fprintln(cmd.OutOrStdout(), o.ConfigFile, "is good")
		return err
	})
}

func reloadCommand(o *ces.Options) *cobra.Command {
	return lineCommand("reload", "Apply all of the config to the running gateway, or none of it", func(cmd *cobra.Command) (string, error) {
		client, err := gateway(o)
		if err != nil {
			return "", err
		}
		return "reloaded", client.Reload(cmd.Context())
	})
}

// IPv6 has one switch for the whole machine, and a program that finds it on leaves no sign that
// it needs it. To leave it on in case would open the LANs, whose filter has just gone.
const forwarding6Notice = `IPv6 forwarding is off again, as it was before the gateway started.
If containers or a VPN have come to need it, first have your firewall protect the LANs, and then run:
  sysctl -w net.ipv6.conf.all.forwarding=1`

func downCommand(o *ces.Options) *cobra.Command {
	return command("down", "Stop the gateway and undo its changes to the machine", func(cmd *cobra.Command) error {
		forwarded6 := kernel.Forwards6()
		err := ces.Down(cmd.Context(), o.ConfigFile)
		if forwarded6 && !kernel.Forwards6() {
			fmt.Fprintln(cmd.ErrOrStderr(), forwarding6Notice)
		}
		return err
	})
}
