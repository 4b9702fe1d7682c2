package lab

import (
	"errors"
	"os"
	"os/exec"
	"path/filepath"
	"syscall"
	"time"

	"github.com/spf13/cobra"

	"meshflow/internal/netns"
	"meshflow/lab/internal/medium"
	"meshflow/lab/internal/mesh"
)

// interactiveCommands returns up, and the commands that act on a lab that is up.
func interactiveCommands() []*cobra.Command {
	var o upOptions
	upCommand := &cobra.Command{
		Use: "up [-- FLAGS OF MESHFLOW RUN]", Short: "Build a mesh and keep it up until Ctrl-C",
		Example: "  meshflow-lab up --topology line:4 --olsrd n2,n4 -- --log-level debug",
		RunE: func(cmd *cobra.Command, args []string) error {
			if len(args) > 0 && cmd.ArgsLenAtDash() != 0 {
				return errors.New("give the topology with --topology, and the routers' flags after --")
			}
			o.flags = args
			return up(cmd.Context(), o, cmd.OutOrStdout())
		},
	}
	upCommand.Flags().StringVar(&o.topology, "topology", "grid:3x3", topologyHelp)
	upCommand.Flags().StringVar(&o.hook, "hook", "xdp", hookHelp)
	upCommand.Flags().StringVar(&o.controller, "controller", "", "run meshflow-controller on this `NODE`, and offer its page")
	upCommand.Flags().StringSliceVar(&o.olsrd, "olsrd", nil, "run olsrd on these `NODES`, or on all")
	upCommand.Flags().StringSliceVar(&o.babeld, "babeld", nil, "run babeld on these `NODES`, or on all")

	labCommand := func(use, short string, args cobra.PositionalArgs, run func(*cobra.Command, labState, []string) error) *cobra.Command {
		return &cobra.Command{Use: use, Short: short, Args: args, RunE: func(cmd *cobra.Command, args []string) error {
			state, err := readState(o.name)
			if err != nil {
				return err
			}
			return run(cmd, state, args)
		}}
	}
	execCommand := labCommand("exec [flags] NODE COMMAND...", "Run a command in a node", cobra.MinimumNArgs(2), execIn)
	execCommand.Flags().SetInterspersed(false)
	commands := []*cobra.Command{
		upCommand,
		labCommand("nodes", "List the nodes", cobra.NoArgs, listNodes),
		execCommand,
		labCommand("cut NODE NODE", "Silence a link; neither end loses its carrier", cobra.ExactArgs(2), setCut),
		labCommand("mend NODE NODE", "Undo a cut", cobra.ExactArgs(2), setCut),
		labCommand("down", "Take the lab down", cobra.NoArgs, func(cmd *cobra.Command, state labState, _ []string) error {
			err := syscall.Kill(state.PID, syscall.SIGTERM)
			for ; err == nil; _, err = readState(o.name) {
				if err := mesh.Pause(cmd.Context(), 50*time.Millisecond); err != nil {
					return err
				}
			}
			if errors.Is(err, errNotUp) {
				return nil
			}
			return err
		}),
	}
	for _, cmd := range commands {
		cmd.Flags().StringVar(&o.name, "name", "default", "the lab's `NAME`, if several are up")
	}
	return commands
}

func listNodes(cmd *cobra.Command, state labState, _ []string) error {
	return state.print(cmd.OutOrStdout())
}

func execIn(_ *cobra.Command, state labState, args []string) error {
	n, err := state.node(args[0])
	if err != nil {
		return err
	}
	args = args[1:]
	if args[0] == "--" && len(args) > 1 {
		args = args[1:]
	}
	if router, err := mesh.Meshflow(); err == nil {
		_ = os.Setenv("PATH", filepath.Dir(router)+":"+os.Getenv("PATH")) // the name is valid
	}
	program, err := exec.LookPath(args[0])
	if err != nil {
		return err
	}
	ns, err := netns.Open(n.Namespace)
	if err := errors.Join(err, os.Setenv("MESHFLOW_INSTANCE", n.Instance)); err != nil {
		return err
	}
	return ns.Do(func() error { return syscall.Exec(program, args, os.Environ()) })
}

func setCut(cmd *cobra.Command, state labState, args []string) error {
	a, errA := state.node(args[0])
	b, errB := state.node(args[1])
	if err := errors.Join(errA, errB); err != nil {
		return err
	}
	links, err := medium.OpenLinkTable(state.LinkTable)
	if err != nil {
		return err
	}
	return errors.Join(links.SetCut(a.Station, b.Station, cmd.Name() == "cut"), links.Close())
}
