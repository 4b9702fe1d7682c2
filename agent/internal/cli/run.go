package cli

import (
	"io"
	"os"
	"os/signal"
	"runtime/debug"
	"syscall"

	"github.com/spf13/cobra"

	"meshflow/agent/internal/config"
	"meshflow/agent/internal/daemon"
)

func runCommand(version string) *cobra.Command {
	var source config.Source
	_, source.CommandLine = config.New()
	var checkOnly bool
	cmd := &cobra.Command{
		Use:   "run",
		Short: "Run the router in the foreground",
		Long: "Run the router in the foreground, until SIGTERM or Ctrl-C. SIGHUP reloads the config file.\n" +
			"SIGUSR2 exits, but leaves forwarding in place for a successor.\n\n" +
			"Every setting is also a key of the config file. A flag replaces what the file says.",
		Example: "  meshflow run --mesh wlan0\n  meshflow run --mesh wlan0 --announce 192.168.5.0/24 --controller tcp:10.0.0.1:6653",
		Args:    cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			settings, err := source.Read()
			if err != nil {
				return err
			}
			if err := daemon.Vet(settings); err != nil {
				return err
			}
			if checkOnly {
				_, err := io.WriteString(cmd.OutOrStdout(), config.Format(settings.Flags()))
				return err
			}
			if os.Getenv("GOGC") == "" { // routers have more CPU time to spare than memory
				debug.SetGCPercent(30)
			}
			signal.Ignore(syscall.SIGPIPE) // a closed log pipe must not take a router off the air
			ctx, stop := signal.NotifyContext(cmd.Context(), syscall.SIGTERM, os.Interrupt)
			defer stop()
			return daemon.Run(ctx, source, settings, version)
		},
	}
	cmd.Flags().SortFlags = false
	cmd.Flags().StringVar(&source.File, "config", "", "read settings from the TOML `FILE`")
	cmd.Flags().BoolVar(&checkOnly, "check", false, "only check the settings and TLS files, and print the settings")
	cmd.Flags().AddFlagSet(source.CommandLine)
	return cmd
}
