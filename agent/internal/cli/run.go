package cli

import (
	"os"
	"os/signal"
	"runtime"
	"runtime/debug"
	"syscall"
	"time"

	"github.com/spf13/cobra"

	"meshflow/agent/internal/config"
	"meshflow/agent/internal/daemon"
	"meshflow/internal/logqueue"
)

// tuneRuntime sets up Go's runtime for a small router. GOGC and GOMAXPROCS in the environment take precedence.
func tuneRuntime() {
	if os.Getenv("GOGC") == "" { // there is more CPU time to spare than memory
		debug.SetGCPercent(30)
	}
	if os.Getenv("GOMAXPROCS") == "" { // waking a second thread costs more than most of the daemon's jobs
		runtime.GOMAXPROCS(1)
	}
	// While the daemon is busy, the runtime's monitor thread wakes every 20 µs. Timer slack lets the kernel merge those wake-ups.
	_, _, _ = syscall.AllThreadsSyscall(syscall.SYS_PRCTL, syscall.PR_SET_TIMERSLACK, uintptr(2*time.Millisecond), 0)
}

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
			// Queue the error output, so that a blocked stderr cannot keep a failed daemon from exiting.
			cmd.Root().SetErr(logqueue.New(cmd.ErrOrStderr(), nil).Synced())
			if checkOnly {
				settings, err := daemon.Read(source)
				if err != nil {
					return err
				}
				return printSettings(cmd, settings)
			}
			tuneRuntime()
			signal.Ignore(syscall.SIGPIPE) // a closed log pipe must not take a router off the air
			ctx, stop := signal.NotifyContext(cmd.Context(), syscall.SIGTERM, os.Interrupt)
			defer stop()
			return daemon.Run(ctx, source, version)
		},
	}
	cmd.Flags().SortFlags = false
	cmd.Flags().StringArrayVar(&source.Files, "config", nil,
		"read settings from `FILE`: meshflow's TOML, an olsrd.conf or an OpenWrt UCI file (repeatable)")
	cmd.Flags().BoolVar(&checkOnly, "check", false, "check the settings and TLS files, print the settings and exit")
	cmd.Flags().AddFlagSet(source.CommandLine)
	return cmd
}
