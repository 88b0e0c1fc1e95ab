package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/signal"
	"strings"
	"syscall"
	"time"

	"github.com/spf13/cobra"

	"customeredge/ces"
	"customeredge/internal/admin"
)

func standbyCommand(o *ces.Options) *cobra.Command {
	cmd := command("standby", "Run the site on a pair of routers", (*cobra.Command).Help)
	cmd.AddCommand(
		command("init", "Write the configs of keepalived and nats-server for both routers", func(cmd *cobra.Command) error {
			program, err := os.Executable()
			if err != nil {
				return err
			}
			steps, err := ces.InitStandby(*o, program)
			if err == nil {
				_, err = io.WriteString(cmd.OutOrStdout(), steps)
			}
			return err
		}),
		lineCommand("handover", "Make the other router active, if it is ready", func(cmd *cobra.Command) (string, error) {
			return "handed over", askRouter(cmd.Context(), o, admin.Client.HandOver)
		}),
		command("check", "For keepalived: exit 0 unless the gateway is dead or hung", func(cmd *cobra.Command) error {
			ctx, cancel := context.WithTimeout(cmd.Context(), 2500*time.Millisecond)
			defer cancel()
			return askRouter(ctx, o, admin.Client.Check)
		}),
		command("release", "For keepalived: clear up after a gateway that is dead or hung", func(cmd *cobra.Command) error {
			return ces.ReleaseStandby(cmd.Context(), *o)
		}),
	)
	return cmd
}

func askRouter(ctx context.Context, o *ces.Options, ask func(admin.Client, context.Context) error) error {
	socket, err := ces.ControlSocket(o.ConfigFile)
	if err != nil {
		return err
	}
	if err = ask(admin.Client(admin.RouterSocket(socket)), ctx); errors.Is(err, admin.ErrNotRunning) {
		return fmt.Errorf(`no gateway with "standby" in its config is running with %s`, o.ConfigFile)
	}
	return err
}

// standByAgain returns the error with which a run has ended, unless that is a step down. Then it
// starts the program afresh in the same process, so that nothing of its time as the active
// router lingers.
func standByAgain(ctx context.Context, err error) error {
	if !errors.Is(err, ces.ErrSteppedDown) {
		return err
	}
	program, err := os.Executable()
	if err != nil {
		return err
	}
	signal.Reset(os.Interrupt, syscall.SIGTERM) // or one that came now would be lost
	select {
	case <-ctx.Done():
		return nil
	default:
		return fmt.Errorf("starting %s again: %w", program, syscall.Exec(program, os.Args, os.Environ()))
	}
}

func standbyRows(s *admin.Standby) [][]string {
	if s == nil {
		return nil
	}
	copied := "not up to date"
	if s.CaughtUp {
		copied = fmt.Sprintf("%d entries, %d changes and %.0f ms behind", s.Entries, s.Behind, 1000*s.Lag)
	}
	rows := [][]string{
		{"role", fmt.Sprintf("%s, at %s", s.Role, s.Router)},
		{"partner", fmt.Sprintf("%s, at %s", s.PartnerRole, s.Partner)},
		{"standby's copy", copied},
		{"ready for a takeover", choose(s.Ready, "yes", "no")},
	}
	if len(s.Differs) > 0 {
		rows = append(rows, []string{"configs differ in", strings.Join(s.Differs, ", ")})
	}
	return rows
}
