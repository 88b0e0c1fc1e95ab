package main

import (
	"github.com/spf13/cobra"

	"customeredge/ces"
)

func keyCommand(o *ces.Options) *cobra.Command {
	cmd := lineCommand("key", "Print the site's public key, making the pair on first use", func(*cobra.Command) (string, error) {
		return ces.Key(o.ConfigFile)
	})
	cmd.AddCommand(
		lineCommand("next", "Print the public key that is to replace the present one, making the pair on first use", func(*cobra.Command) (string, error) {
			return ces.NextKey(o.ConfigFile)
		}),
		lineCommand("switch", "Put the next key to use, once the peers accept it", func(cmd *cobra.Command) (string, error) {
			return ces.SwitchKey(cmd.Context(), *o)
		}),
		command("request", "Print a request for a certificate; it is for the next key if there is one", func(cmd *cobra.Command) error {
			request, err := ces.SigningRequest(*o)
			if err == nil {
				_, err = cmd.OutOrStdout().Write(request)
			}
			return err
		}),
	)
	return cmd
}
