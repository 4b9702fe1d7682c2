// Package controller is the mesh controller: its core, the state that it
// keeps, its REST API and web page, and the command line that starts them.
package controller

import (
	"context"
	"fmt"
	"os"
	"os/signal"
	"syscall"

	"meshflow/controller/internal/cli"
)

// Main runs the meshflow-controller command with the process's arguments, and returns its exit status.
func Main(version string) int {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	context.AfterFunc(ctx, stop) // a second signal ends the process at once
	root := cli.Command(version)
	if err := root.ExecuteContext(ctx); err != nil {
		fmt.Fprintln(root.ErrOrStderr(), "meshflow-controller:", err)
		return 1
	}
	return 0
}
