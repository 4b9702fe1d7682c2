package cli

import (
	"fmt"
	"io"

	"github.com/spf13/cobra"

	"meshflow/agent/internal/config"
)

func configCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "config FILE",
		Short: "Check a config file and print all the settings that it means",
		Args:  cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			settings, flags := config.New()
			if err := config.Load(flags, args[0]); err != nil {
				return err
			}
			if err := settings.Check(); err != nil {
				return fmt.Errorf("%s: %w", args[0], err)
			}
			_, err := io.WriteString(cmd.OutOrStdout(), config.Format(flags))
			return err
		},
	}
}
