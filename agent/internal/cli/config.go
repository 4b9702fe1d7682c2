package cli

import (
	"fmt"
	"io"

	"github.com/spf13/cobra"

	"meshflow/agent/internal/config"
)

func configCommand() *cobra.Command {
	var networksOnly bool
	cmd := &cobra.Command{
		Use:   "config FILE...",
		Short: "Check config files and print the resulting settings",
		Long: "Check config files and print the settings that result from all of them, as TOML.\n\n" +
			"A file is meshflow's TOML, an olsrd.conf, or OpenWrt's UCI file for meshflow, olsrd or olsrd6.\n" +
			"Warnings about options that meshflow ignores go to stderr.",
		Example: "  meshflow config /etc/olsrd/olsrd.conf > meshflow.toml\n  meshflow config /etc/config/olsrd /etc/config/olsrd6",
		Args:    cobra.MinimumNArgs(1),
		RunE: func(cmd *cobra.Command, files []string) error {
			source := config.Source{Files: files}
			if networksOnly {
				networks, err := source.Networks()
				for _, network := range networks {
					fmt.Fprintln(cmd.OutOrStdout(), network)
				}
				return err
			}
			settings, err := source.Read()
			if err != nil {
				return err
			}
			return printSettings(cmd, settings)
		},
	}
	cmd.Flags().BoolVar(&networksOnly, "networks", false, "only list the OpenWrt networks that the files name, one a line")
	return cmd
}

func printSettings(cmd *cobra.Command, settings *config.Config) error {
	for _, warning := range settings.Warnings {
		fmt.Fprintln(cmd.ErrOrStderr(), "warning:", warning)
	}
	_, err := io.WriteString(cmd.OutOrStdout(), config.Format(settings.Flags()))
	return err
}
