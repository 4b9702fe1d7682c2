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

// handCommands are for working with a lab by hand.
func handCommands() []*cobra.Command {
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

	onLab := func(use, short string, args cobra.PositionalArgs, run func(*cobra.Command, record, []string) error) *cobra.Command {
		return &cobra.Command{Use: use, Short: short, Args: args, RunE: func(cmd *cobra.Command, args []string) error {
			r, err := readRecord(o.name)
			if err != nil {
				return err
			}
			return run(cmd, r, args)
		}}
	}
	execCommand := onLab("exec NODE COMMAND...", "Run a command in a node", cobra.MinimumNArgs(2), execIn)
	execCommand.Flags().SetInterspersed(false)
	commands := []*cobra.Command{
		upCommand,
		onLab("nodes", "List the nodes", cobra.NoArgs, func(cmd *cobra.Command, r record, _ []string) error { return r.print(cmd.OutOrStdout()) }),
		execCommand,
		onLab("cut NODE NODE", "Silence a link; neither end loses its carrier", cobra.ExactArgs(2), setCut),
		onLab("mend NODE NODE", "Undo a cut", cobra.ExactArgs(2), setCut),
		onLab("down", "Take the lab down", cobra.NoArgs, func(cmd *cobra.Command, r record, _ []string) error {
			err := syscall.Kill(r.PID, syscall.SIGTERM)
			for ; err == nil; _, err = readRecord(o.name) {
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

func execIn(_ *cobra.Command, r record, args []string) error {
	n, err := r.node(args[0])
	if err != nil {
		return err
	}
	if args = args[1:]; args[0] == "--" && len(args) > 1 {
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
	if err = errors.Join(err, os.Setenv("MESHFLOW_INSTANCE", n.Instance)); err != nil {
		return err
	}
	return ns.Do(func() error { return syscall.Exec(program, args, os.Environ()) })
}

func setCut(cmd *cobra.Command, r record, args []string) error {
	a, errA := r.node(args[0])
	b, errB := r.node(args[1])
	if err := errors.Join(errA, errB); err != nil {
		return err
	}
	board, err := medium.OpenSwitchboard(r.Switchboard)
	if err != nil {
		return err
	}
	return errors.Join(board.SetCut(a.Station, b.Station, cmd.Name() == "cut"), board.Close())
}
