// Package cli is the meshflow command.
package cli

import (
	"encoding/json"
	"fmt"
	"io"
	"strings"
	"text/tabwriter"

	"github.com/spf13/cobra"

	"meshflow/agent/internal/api"
	"meshflow/agent/internal/config"
)

// Command returns the root command.
func Command(version string) *cobra.Command {
	cobra.EnableCommandSorting = false
	root := &cobra.Command{
		Use:           "meshflow",
		Short:         "A mesh router: OLSR, with an OpenFlow table in eBPF in front of it",
		Example:       "  meshflow run --mesh wlan0\n  meshflow neighbors",
		Version:       version,
		SilenceUsage:  true,
		SilenceErrors: true,
	}
	root.SetFlagErrorFunc(func(cmd *cobra.Command, err error) error {
		return fmt.Errorf("%w (see `%s --help`)", err, cmd.CommandPath())
	})
	root.AddCommand(
		runCommand(version),
		takeoverCommand(),
		reloadCommand(),
		query("confirm", "Keep the settings of reload --revert-after", printConfirm),
		request("restart", "Restart the daemon, or start its upgrade, while forwarding goes on", printRestart,
			func(instance string, _ api.Request) (api.Status, error) { return api.Restart(instance) }),
		interfaceCommand(),
		drainCommand(),
		query("undrain", "Let traffic return to a drained router", printUndrain),
		doctorCommand(),
		query("status", "Show interfaces, hooks, routing protocols and controllers at a glance", printStatus),
		query("neighbors", "List the links to neighbours, with their quality", printNeighbors),
		query("mpr", "List this router's MPRs, the two-hop neighbours that each covers, and its MPR selectors", printMPRs),
		query("topology", "List the links of the whole mesh (--json: NetJSON)", printTopology),
		query("routes", "List the routes into the mesh, and the source of each", printRoutes),
		query("ports", "List the OpenFlow ports, with their counters", printPorts),
		flowsCommand(),
		query("groups", "List the groups, with their live buckets", printGroups),
		query("meters", "List the meters, with the traffic that exceeded each band", printMeters),
		query("multicast", "List the multicast groups, with their senders, receivers and trees", printMulticast),
		traceCommand(),
		pathCommand(),
		configCommand(),
		&cobra.Command{
			Use: "version", Short: "Print the version", Args: cobra.NoArgs,
			Run: func(cmd *cobra.Command, _ []string) { fmt.Fprintln(cmd.OutOrStdout(), "meshflow", version) },
		},
	)
	return root
}

func traceCommand() *cobra.Command {
	cmd := query("trace", "Explain what the flows would do to a packet", printTrace)
	cmd.Use = "trace PACKET"
	cmd.Args = cobra.MinimumNArgs(1)
	cmd.Long = cmd.Short + ".\n\nDescribe the packet as an ovs-ofctl match. Fields left out are zero, nw_ttl is 64,\n" +
		"and without in_port the packet is on its way from this router into the mesh."
	cmd.Example = "  meshflow trace in_port=1001,tcp,nw_dst=10.0.0.9,tp_dst=80"
	return cmd
}

func pathCommand() *cobra.Command {
	cmd := query("path", "Ask the controller for its path from this router to an address", printPath)
	cmd.Use = "path ADDRESS"
	cmd.Args = cobra.ExactArgs(1)
	cmd.Example = "  meshflow path 10.0.0.9"
	return cmd
}

// query returns a command that asks the daemon, and prints its answer as a table or as JSON.
func query[T any](name, short string, show func(table, T)) *cobra.Command {
	return request(name, short, show, api.Ask[T])
}

// request is query with its own way to ask the daemon.
func request[T any](name, short string, show func(table, T), ask func(string, api.Request) (T, error)) *cobra.Command {
	return daemonCommand(name, short, func(out io.Writer, instance string, r api.Request, asJSON bool) error {
		answer, err := ask(instance, r)
		if err != nil {
			return err
		}
		if asJSON {
			return printJSON(out, answer)
		}
		w := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
		show(table{w}, answer)
		return w.Flush()
	})
}

func printJSON(out io.Writer, answer any) error {
	encoder := json.NewEncoder(out)
	encoder.SetIndent("", "  ")
	encoder.SetEscapeHTML(false)
	return encoder.Encode(answer)
}

// daemonCommand returns a command with the flags that all questions to the daemon share.
func daemonCommand(name, short string, run func(out io.Writer, instance string, r api.Request, asJSON bool) error) *cobra.Command {
	var instance string
	var asJSON bool
	cmd := &cobra.Command{
		Use: name, Short: short, Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, args []string) error {
			if _, err := config.ParseInstance(instance); err != nil {
				return err
			}
			return run(cmd.OutOrStdout(), instance, api.Request{Command: name, Argument: strings.Join(args, ",")}, asJSON)
		},
	}
	cmd.Flags().BoolVar(&asJSON, "json", false, "print the answer as one JSON object")
	cmd.Flags().StringVar(&instance, "instance", config.DefaultInstance(), "ask the daemon that runs as instance `NAME`")
	return cmd
}
