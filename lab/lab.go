// Package lab is the meshflow-lab command: meshes of network namespaces on one
// machine, to try things in by hand or to run scenarios on.
package lab

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"slices"
	"syscall"

	"github.com/spf13/cobra"

	"meshflow/lab/internal/mesh"
	"meshflow/lab/internal/scenario"
)

// Main runs the command with the process's arguments, and returns its exit status.
func Main() int {
	cobra.EnableCommandSorting = false
	root := &cobra.Command{
		Use: "meshflow-lab", Short: "Run meshes of real routers in network namespaces",
		SilenceUsage: true, SilenceErrors: true,
	}
	root.AddCommand(runCommand())
	root.AddCommand(interactiveCommands()...)
	root.AddCommand(&cobra.Command{
		Use: "steer FLOW...", Short: "Be the scenarios' controller", Hidden: true,
		RunE: func(cmd *cobra.Command, flows []string) error { return scenario.Steer(cmd.Context(), flows) },
	})
	// SIGHUP and SIGPIPE are caught too, so that the mesh is removed when the terminal or a pipe closes.
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM, syscall.SIGHUP)
	defer stop()
	signal.Notify(make(chan os.Signal, 1), syscall.SIGPIPE)
	err := root.ExecuteContext(ctx)
	if err == nil {
		return 0
	}
	if !errors.Is(err, scenario.ErrFailed) {
		fmt.Fprintln(os.Stderr, "meshflow-lab:", err)
	}
	return 1
}

const (
	topologyHelp = "a NetJSON file, line:N, grid:WxH or random:N[:SEED]"
	hookHelp     = "the routers' hook: auto, xdp, xdp-generic, tc or off"
)

func runCommand() *cobra.Command {
	var options scenario.Options
	var names []string
	long := "Run a scenario. It prints its figures, the summary last, and fails if it misses a limit.\n"
	for _, s := range scenario.All {
		names = append(names, s.Name)
		long += fmt.Sprintf("\n  %-19s %s", s.Name, s.About)
	}
	cmd := &cobra.Command{
		Use: "run SCENARIO [-- FLAGS OF EVERY ROUTER]", Short: "Run a scenario", Long: long, ValidArgs: names,
		RunE: func(cmd *cobra.Command, args []string) error {
			if len(args) == 0 || len(args) > 1 && cmd.ArgsLenAtDash() != 1 || !slices.Contains(names, args[0]) {
				return fmt.Errorf("name one scenario of %v", names)
			}
			ctx := mesh.WithRouterFlags(cmd.Context(), args[1:])
			return scenario.All[slices.Index(names, args[0])].Run(ctx, options, cmd.OutOrStdout(), cmd.ErrOrStderr())
		},
	}
	flags := cmd.Flags()
	flags.StringVar(&options.Topology, "topology", "grid:3x3", "for reach, simulate and fleet: "+topologyHelp)
	flags.StringVar(&options.Hook, "hook", "xdp", hookHelp)
	flags.Uint64Var(&options.Seed, "seed", 1, "decides what is sampled")
	flags.StringVar(&options.Cases, "cases", "../shared/openflow", "for conformance: the `DIR` that holds switch-test/")
	flags.StringSliceVar(&options.Parts, "parts", []string{"action", "match", "group", "meter"},
		"for conformance: folders or files of switch-test/")
	flags.StringSliceVar(&options.Switches, "switches", []string{"meshflow", "ovs"}, "for conformance: whom to test")
	flags.StringVar(&options.Plot, "plot", "", "draw the results into this `FILE`: SVG for speed, HTML for hybrid and links")
	flags.IntVar(&options.Rounds, "rounds", 0,
		"for traffic engineering and links: repeat `N` times, with seeds from --seed on (default 3; 5 for links, 12 for contention)")
	flags.StringVar(&options.Queue, "queue", "fifo", "on the radio model: the `KIND` of queue, fifo or fair")
	flags.StringSliceVar(&options.Rows, "rows", nil, "for speed: only these rows of the matrix, such as transit_128")
	flags.StringSliceVar(&options.Conditions, "conditions", nil,
		"for links: only some of overload, overload-tcp, loss, fades, only-link, cut, congested-cut and motion")
	flags.IntSliceVar(&options.Routers, "routers", []int{50, 100, 250}, "for hybrid: the sizes of the meshes")
	flags.Float64Var(&options.Crowd, "crowd", 0.75, "for hybrid: the `SHARE` of senders that gather around one gateway")
	flags.StringVar(&options.Protocol, "protocol", "olsr", "for heal, start, restart, scale, balance and keys: meshflow runs `olsr|babel`")
	flags.BoolVar(&options.Alone, "alone", false, "for heal, links, start, scale and hybrid: leave out olsrd and babeld")
	flags.BoolVar(&options.Etcd, "etcd", false, "for failover, partition, domains and resize: use the etcd on PATH, not the embedded one")
	flags.BoolVar(&options.JSON, "json", false, "print one JSON object, and progress on stderr")
	return cmd
}
