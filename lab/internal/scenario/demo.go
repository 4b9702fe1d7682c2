package scenario

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"syscall"
	"time"

	"meshflow/lab/internal/mesh"
)

func demo(ctx context.Context, r *Run) error {
	r.say("Six routers start, each in a network namespace of its own, on hook %s:\n%s", r.Hook, detourPicture)
	return withDetour(ctx, r.Hook, func(d *detour) error {
		t := tour{r, d}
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
		if err := t.steerAndFall(ctx); err != nil {
			return err
		}
		tally := stream.Stop()
		r.figures["packets_sent"], r.figures["packets_lost"] = tally.Sent, tally.Lost
		r.require(tally.Lost == 0, "%d of %d packets were lost", tally.Lost, tally.Sent)
		r.summary = fmt.Sprintf("%d packets sent, %d lost. Try your own mesh: sudo bin/meshflow-lab up", tally.Sent, tally.Lost)
		return nil
	})
}

type tour struct {
	*Run
	*detour
}

func (t tour) steerAndFall(ctx context.Context) error {
	t.say("3. n1 sends a stream to n6. It takes the short way.")
	if err := errors.Join(t.count(ctx, t.short), t.startController()); err != nil {
		return err
	}
	t.say("4. A controller starts on n5 and sends n2 a flow over OpenFlow. The stream moves.")
	if _, err := t.awaitFlows(ctx, 1); err != nil {
		return err
	}
	if err := errors.Join(t.count(ctx, t.long), t.show("flows")); err != nil {
		return err
	}
	t.say("5. The controller is killed. Its flow goes, and OLSR's route is already there.")
	_ = t.controller.End(syscall.SIGKILL) // which reports the signal
	if _, err := t.awaitFlows(ctx, 0); err != nil {
		return err
	}
	return t.count(ctx, t.short)
}

func (t tour) show(command string) error {
	text, err := t.fork.Show(command)
	t.say("\n   n2$ meshflow %s\n   %s\n", command, strings.ReplaceAll(strings.TrimSpace(text), "\n", "\n   "))
	return err
}

func (t tour) count(ctx context.Context, via *mesh.Node) error {
	short, long, err := t.watch(ctx, 2*time.Second, via)
	t.say("\n   In two seconds, n2 sent %d packets to n3 and %d to n4.\n", short, long)
	return err
}
