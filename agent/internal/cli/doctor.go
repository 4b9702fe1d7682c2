package cli

import (
	"errors"
	"fmt"
	"io"

	"github.com/spf13/cobra"

	"meshflow/agent/internal/api"
)

func doctorCommand() *cobra.Command {
	cmd := daemonCommand("doctor", "Name what is wrong with this router or its links, and the remedy", runDoctor)
	cmd.Long = cmd.Short + ".\n\nOn a healthy router it prints nothing. It exits with 1 if it finds anything."
	return cmd
}

func runDoctor(out io.Writer, instance string, r api.Request, asJSON bool) error {
	list, err := api.Ask[api.Findings](instance, r)
	if errors.Is(err, api.ErrNotRunning) {
		remedy := "Start it, and read its log if it ends again. If olsrd runs here, use `meshflow takeover`."
		problem := fmt.Sprintf("No daemon is running as instance %q.", instance)
		list.Findings = []api.Finding{{Check: "daemon", Problem: problem, Remedy: remedy}}
	} else if err != nil {
		return err
	}
	if asJSON {
		if err := printJSON(out, list); err != nil {
			return err
		}
	} else {
		for _, f := range list.Findings {
			fmt.Fprintf(out, "%s: %s\n  %s\n", f.Check, printable(f.Problem), printable(f.Remedy))
		}
	}
	if count := len(list.Findings); count > 0 {
		return fmt.Errorf("found %d %s", count, either(count == 1, "problem", "problems"))
	}
	return nil
}
