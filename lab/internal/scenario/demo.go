package scenario

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"meshflow/lab/internal/mesh"
)

const demoPicture = `
                +--(6)-- n3 -----+
     n1 ---- n2                   n6      The link from n2 to n3 has an ETX of 6.
                +-- n4 ---- n5 --+
`

func demo(ctx context.Context, r *Run) error {
	r.say("Six routers start, each in a network namespace of its own, on hook %s:\n%s", r.Hook, demoPicture)
	flags := func(d *twoPaths, n *mesh.Node) []string {
		poorLink := []string{"--olsr-link-cost", fmt.Sprintf("any %v 6", d.short.IPv4)}
		return append(either(n == d.fork, poorLink, nil), "--discovery-trust", "any")
	}
	return withTwoPaths(ctx, r.Hook, flags, func(d *twoPaths) error {
		t := demoRun{r, d}
		if err := d.Await(ctx, time.Minute, t.takesLongPath); err != nil {
			return err
		}
		r.say("1. OLSR has found the routes, for IPv4 and IPv6.")
		if err := t.show("routes"); err != nil {
			return err
		}
		r.say("2. Each router has chosen relays (MPRs) that reach everyone two hops away.")
		if err := t.show("mpr"); err != nil {
			return err
		}
		stream, err := d.source.Stream(d.sink, d.sink.IPv4, time.Millisecond)
		if err != nil {
			return err
		}
		defer stream.Stop()
		if err := t.steerAndFallBack(ctx); err != nil {
			return err
		}
		stats := stream.Stop()
		r.figures["packets_sent"], r.figures["packets_lost"] = stats.Sent, stats.Lost
		r.require(stats.Lost == 0, "%d of %d packets were lost", stats.Lost, stats.Sent)
		r.summarize("%d packets sent, %d lost. Try your own mesh: sudo bin/meshflow-lab up --controller n1", stats.Sent, stats.Lost)
		return nil
	})
}

type demoRun struct {
	*Run
	*twoPaths
}

func (t demoRun) takesLongPath() error {
	routing, err := t.Routing()
	if err != nil {
		return err
	}
	path, pathErr := routing.Path(t.source, t.sink.IPv4)
	_, portErr := t.fork.PortTo(t.short)
	return errors.Join(pathErr, portErr, expect(slices.Contains(path, t.long), "OLSR takes the poor link"))
}

func (t demoRun) steerAndFallBack(ctx context.Context) error {
	t.say("3. n1 sends a stream to n6. OLSR avoids the poor link.")
	if err := t.count(ctx, t.long); err != nil {
		return err
	}
	t.say("4. meshflow-controller starts on n5, told to prefer few hops. The routers find it by its beacons, and the stream moves.")
	controller, err := t.host.StartController("--metric", "hops")
	if err != nil {
		return err
	}
	if err := t.Await(ctx, time.Minute, func() error { return t.host.Controls(len(t.Nodes)) }); err != nil {
		return err
	}
	if err := errors.Join(t.show("path", t.sink.IPv4.String()), t.count(ctx, t.short), t.offerPage(ctx)); err != nil {
		return err
	}
	t.say("5. The controller is killed. Its flows go, and OLSR's route is already there.")
	kill(controller)
	if _, err := t.awaitFlows(ctx, 0); err != nil {
		return err
	}
	return t.count(ctx, t.long)
}

// offerPage serves the controller's map and waits for Enter, if stdin is a terminal.
func (t demoRun) offerPage(ctx context.Context) error {
	const timeout = 10 * time.Minute
	if _, err := unix.IoctlGetTermios(unix.Stdin, unix.TCGETS); err != nil || t.JSON {
		t.say("   In a terminal, the demo would now wait while you look at the controller's map.\n")
		return nil
	}
	looking, done := context.WithTimeout(ctx, timeout)
	defer done()
	address, err := t.host.OfferPage(looking)
	if err != nil {
		return err
	}
	t.say("   See it on the map at %s and press Enter to go on.", address)
	go func() {
		bufio.NewScanner(os.Stdin).Scan()
		done()
	}()
	<-looking.Done()
	return ctx.Err()
}

func (t demoRun) show(command ...string) error {
	text, err := t.fork.Show(command...)
	t.say("\n   n2$ meshflow %s\n   %s\n", strings.Join(command, " "), strings.ReplaceAll(strings.TrimSpace(text), "\n", "\n   "))
	return err
}

func (t demoRun) count(ctx context.Context, via *mesh.Node) error {
	short, long, err := t.watch(ctx, 2*time.Second, via)
	t.say("\n   In two seconds, n2 sent %d packets to n3 and %d to n4.\n", short, long)
	return err
}
