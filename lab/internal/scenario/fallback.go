package scenario

import (
	"context"
	"fmt"
	"syscall"
	"time"

	"meshflow/lab/internal/mesh"
)

func fallback(ctx context.Context, r *Run) error {
	const noticeLimit = 3 * time.Second
	flags := func(d *twoPaths, n *mesh.Node) []string {
		return either(n == d.fork, []string{"--controller", fmt.Sprintf("tcp:%v:%d", d.host.IPv4, mesh.ControllerPort)}, nil)
	}
	return withTwoPaths(ctx, r.Hook, flags, func(d *twoPaths) error {
		if err := d.Await(ctx, time.Minute, d.settled); err != nil {
			return err
		}
		stream, err := d.source.Stream(d.sink, d.sink.IPv4, time.Millisecond)
		if err != nil {
			return err
		}
		defer stream.Stop()
		signal := func(s syscall.Signal) func() error { return func() error { return d.controller.Signal(s) } }
		for _, phase := range []struct {
			figure string
			act    func() error
			flows  int
			via    *mesh.Node
		}{
			{"steered_after", d.startController, 1, d.long},
			{"kill_noticed_after", func() error { kill(d.controller); return nil }, 0, d.short},
			{"control_back_after_restart", d.startController, 1, d.long},
			{"freeze_noticed_after", signal(syscall.SIGSTOP), 0, d.short},
			{"control_back_after_thaw", signal(syscall.SIGCONT), 1, d.long},
		} {
			if err := phase.act(); err != nil {
				return err
			}
			took, err := d.awaitFlows(ctx, phase.flows)
			if err != nil {
				return err
			}
			r.figure(phase.figure, took)
			r.require(phase.flows > 0 || took <= noticeLimit, "%s %v, more than %v", phase.figure, took, noticeLimit)
			if _, _, err := d.watch(ctx, time.Second, phase.via); err != nil {
				return err
			}
		}
		stats := stream.Stop()
		r.requireLossless(stats)
		r.summarize("the controller was killed and frozen under steered traffic; %d of %d packets were lost", stats.Lost, stats.Sent)
		return nil
	})
}
