// Package cli is the meshflow-controller command.
package cli

import (
	"fmt"

	"github.com/spf13/cobra"

	"meshflow/controller/internal/datadir"
)

// Command returns the root command.
func Command(version string) *cobra.Command {
	cobra.EnableCommandSorting = false
	root := &cobra.Command{
		Use:           "meshflow-controller",
		Short:         "A controller that steers and measures a mesh, and shows it on a map",
		Example:       "  meshflow-controller run --listen pssl:6653:0.0.0.0\n  meshflow-controller keys roof",
		Version:       version,
		SilenceUsage:  true,
		SilenceErrors: true,
	}
	root.SetFlagErrorFunc(func(cmd *cobra.Command, err error) error {
		return fmt.Errorf("%w (see `%s --help`)", err, cmd.CommandPath())
	})
	root.AddCommand(
		runCommand(version),
		keysCommand(),
		rekeyCommand(),
		planCommand(),
		backupCommand(),
		restoreCommand(),
		&cobra.Command{
			Use: "version", Short: "Print the version", Args: cobra.NoArgs,
			Run: func(cmd *cobra.Command, _ []string) { fmt.Fprintln(cmd.OutOrStdout(), "meshflow-controller", version) },
		},
	)
	return root
}

func dataDirFlag(cmd *cobra.Command, path *string) {
	cmd.Flags().StringVar(path, "data-dir", datadir.Default(), "keep the id, token, keys and settings in this `DIR`")
}
