package cli

import (
	"errors"
	"fmt"
	"io"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"meshflow/agent/internal/api"
)

func drainCommand() *cobra.Command {
	var wait time.Duration
	cmd := daemonCommand("drain", "Move traffic off this router, and say when it is safe to power off",
		func(out io.Writer, instance string, r api.Request, asJSON bool) error {
			progress := out
			if asJSON {
				progress = io.Discard
			}
			drain, err := followDrain(progress, instance, r, time.Now().Add(wait))
			if err == nil && asJSON {
				err = printJSON(out, drain)
			}
			if err == nil && !drain.Safe {
				err = errors.New("it is not safe to power off; the router goes on draining until `meshflow undrain`")
			}
			return err
		})
	cmd.Long = cmd.Short + ".\n\nIt exits with 0 once that is safe, and with 1 if some router has no other way, or the wait is over.\n" +
		"The router goes on draining in either case, and after Ctrl-C."
	cmd.Flags().DurationVar(&wait, "wait", 10*time.Minute, "wait at most `TIME` for traffic to leave and a gateway's connections to end")
	return cmd
}

// followDrain prints each change, until waiting can bring no more.
func followDrain(out io.Writer, instance string, r api.Request, deadline time.Time) (api.Drain, error) {
	drain, err := api.Ask[api.Drain](instance, r)
	var shown string
	for err == nil {
		if text := describeDrain(drain); text != shown {
			shown = text
			fmt.Fprintln(out, printable(text))
		}
		isStuck := drain.Settled && (len(drain.NoOtherWay)+len(drain.OnlyGatewayFor) > 0 || drain.Uncounted != "")
		if drain.Safe || isStuck || time.Now().After(deadline) {
			break
		}
		time.Sleep(500 * time.Millisecond)
		var status api.Status
		status, err = api.Ask[api.Status](instance, api.Request{Command: "status"})
		switch {
		case err != nil:
		case status.Drain != nil && !status.Drain.Draining:
			err = errors.New("someone has run `meshflow undrain`")
		case status.Drain != nil:
			drain = *status.Drain
		default: // a new daemon has yet to look at the topology
			drain = api.Drain{Draining: true}
		}
	}
	return drain, err
}

func describeDrain(d api.Drain) string {
	switch {
	case !d.Draining:
		return "traffic is returning"
	case d.Safe:
		return "drained: it is safe to power off"
	}
	parts := []string{either(d.Settled, "transit has moved where it can", "moving transit")}
	if len(d.NoOtherWay) > 0 {
		parts = append(parts, "no other way for "+joined(d.NoOtherWay))
	}
	if len(d.OnlyGatewayFor) > 0 {
		parts = append(parts, "no other gateway for "+joined(d.OnlyGatewayFor))
	}
	if len(d.DivertedTo) > 0 {
		parts = append(parts, "new connections go to "+joined(d.DivertedTo))
	}
	if d.NotDiverted != "" {
		parts = append(parts, "new connections stay: "+strings.ReplaceAll(d.NotDiverted, "\n", ", "))
	}
	if d.Uncounted != "" {
		parts = append(parts, "cannot count the connections on the uplink: "+d.Uncounted)
	}
	if d.Connections > 0 {
		parts = append(parts, fmt.Sprint("connections still on the uplink: ", d.Connections))
	}
	return strings.Join(parts, "; ")
}

func printUndrain(t table, _ api.Drain) { t.row("the router no longer drains") }
