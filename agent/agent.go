// Package agent is the router: the daemon that wires OLSR, the datapath and
// OpenFlow to the kernel, and the command line that starts and asks it.
package agent

import (
	"fmt"
	"os"

	"meshflow/agent/internal/cli"
)

// Main runs the meshflow command with the process's arguments, and returns its exit status.
func Main(version string) int {
	if err := cli.Command(version).Execute(); err != nil {
		fmt.Fprintln(os.Stderr, "meshflow:", err)
		return 1
	}
	return 0
}
