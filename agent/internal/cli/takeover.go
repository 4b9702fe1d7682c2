package cli

import (
	"os"
	"os/signal"
	"slices"
	"syscall"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"meshflow/agent/internal/config"
	"meshflow/agent/internal/daemon"
	"meshflow/agent/internal/takeover"
)

func takeoverCommand() *cobra.Command {
	var source config.Source
	_, source.CommandLine = config.New()
	cmd := &cobra.Command{
		Use:   "takeover",
		Short: "Replace the running olsrd without losing a packet, or go back to it",
		Long: "Replace the running olsrd without losing a packet. If the neighbours do not stay, olsrd is started again.\n\n" +
			"Where procd or systemd runs olsrd, meshflow's service takes its place, with the service's settings.\n" +
			"Elsewhere the daemon runs in the background, with any flags of `meshflow run` that you give.",
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			// The operator's connection may drop. Unlike ignored signals, caught ones are not passed on to the daemons.
			signal.Notify(make(chan os.Signal, 1), syscall.SIGHUP, syscall.SIGPIPE)
			ctx, stop := signal.NotifyContext(cmd.Context(), syscall.SIGTERM, os.Interrupt)
			defer stop()
			at := slices.Index(os.Args, cmd.Name())
			args := slices.Concat(os.Args[1:at], os.Args[at+1:])
			return takeover.Run(ctx, takeover.Options{Source: source, Args: args, Validate: daemon.Validate, Progress: cmd.OutOrStdout()})
		},
	}
	cmd.Flags().StringArrayVar(&source.Files, "config", nil, "run meshflow from `FILE`, not from olsrd's own files (repeatable)")
	source.CommandLine.VisitAll(func(flag *pflag.Flag) { flag.Hidden = true }) // `meshflow run --help` has them
	cmd.Flags().AddFlagSet(source.CommandLine)
	return cmd
}
