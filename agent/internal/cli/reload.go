package cli

import (
	"fmt"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"meshflow/agent/internal/api"
	"meshflow/agent/internal/config"
)

func reloadCommand() *cobra.Command {
	var options api.ReloadOptions
	var revertAfter string
	var cmd *cobra.Command
	cmd = request("reload", "Reread the config files, as SIGHUP does, and list the settings that changed", printReload,
		func(instance string, r api.Request) (api.Reload, error) {
			if cmd.Flags().Changed("revert-after") { // an empty value must not make the change a lasting one
				d, err := config.ParseDuration(revertAfter)
				if err != nil {
					return api.Reload{}, fmt.Errorf("--revert-after: %w", err)
				}
				options.RevertAfterMs = d.Milliseconds()
			}
			if options != (api.ReloadOptions{}) {
				r = api.NewRequest("reload-with", options)
			}
			return api.Ask[api.Reload](instance, r)
		})
	cmd.Example = "  meshflow reload --revert-after 2m\n  meshflow confirm"
	cmd.Flags().StringVar(&revertAfter, "revert-after", "", "return to the old settings after `TIME`, unless meshflow confirm comes first")
	cmd.Flags().BoolVar(&options.Force, "force", false, "apply settings that leave no working mesh interface, or that were reverted")
	return cmd
}

func printReload(t table, r api.Reload) {
	if len(r.Changed) == 0 {
		t.row("nothing has changed")
	} else {
		t.row(either(r.HandedOver, "applied by handing over: ", "applied live: ") + strings.Join(r.Changed, ", "))
	}
	if r.RevertInSeconds > 0 {
		t.row(describeRevert(r.RevertInSeconds))
	}
}

func describeRevert(seconds int64) string {
	return fmt.Sprintf("the old settings return in %v, unless you run `meshflow confirm`", time.Duration(seconds)*time.Second)
}

func printConfirm(t table, c api.Confirm) {
	t.row(either(c.Confirmed, "the new settings stay", "no settings are waiting to be confirmed"))
}

func interfaceCommand() *cobra.Command {
	var force bool
	change := func(verb, short string) *cobra.Command {
		cmd := request("interface-"+verb, short, printInterfaceChange, func(instance string, r api.Request) (api.InterfaceChanged, error) {
			return api.Ask[api.InterfaceChanged](instance, api.NewRequest(r.Command, api.InterfaceChange{Name: r.Argument, Force: force}))
		})
		cmd.Use, cmd.Args = verb+" IF", cobra.ExactArgs(1)
		return cmd
	}
	remove := change("remove", "Take an interface out of the mesh, until the daemon stops")
	remove.Flags().BoolVar(&force, "force", false, "remove it even if it is the last mesh interface that works")
	cmd := &cobra.Command{
		Use: "interface", Short: "Add or remove a mesh interface without changing the settings", Args: cobra.NoArgs,
		Example: "  meshflow interface add wg_7",
		RunE:    func(cmd *cobra.Command, _ []string) error { return cmd.Help() },
	}
	cmd.AddCommand(change("add", "Make an interface part of the mesh, until the daemon stops"), remove)
	return cmd
}

func printInterfaceChange(t table, c api.InterfaceChanged) {
	text := c.Interface + either(c.Changed, " is no longer a mesh interface", " was not a mesh interface")
	if c.Mesh {
		text = c.Interface + either(c.Changed, " is now a mesh interface", " is already a mesh interface")
	}
	t.row(text + either(c.Mesh && !c.Exists, "; it does not exist yet, so meshflow waits for it", ""))
}
