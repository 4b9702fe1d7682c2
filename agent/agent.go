// Package agent is the router: the daemon that wires OLSR, the datapath and
// OpenFlow to the kernel, and the command line that starts and asks it.
package agent

import (
	"fmt"

	"meshflow/agent/internal/cli"
)

// Main runs the meshflow command with the process's arguments, and returns its exit status.
func Main(version string) int {
	root := cli.Command(version)
	if err := root.Execute(); err != nil {
		fmt.Fprintln(root.ErrOrStderr(), "meshflow:", err)
		return 1
	}
	return 0
}
