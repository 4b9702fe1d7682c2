package scenario

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"net/netip"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"meshflow/internal/ofclient"
	"meshflow/internal/ofsyntax"
	"meshflow/lab/internal/bench"
	of "meshflow/openflow"
)

const (
	churnSteps    = 3000 // of two changes each
	churnInterval = 1600 * time.Microsecond
)

// churn replaces the rule that all traffic takes, over and over. Each rule
// writes a higher source address, and each packet carries the address of the
// rule last confirmed by a barrier, so the sink sees any that follows an older one.
func churn(ctx context.Context, r *Run) error {
	return withTestbed(ctx, bench.Switch(r.Hook, bench.Flows(10000, 8, "", "drop")), func(testbed *bench.Testbed) error {
		client, err := testbed.Client(ctx)
		if err != nil {
			return err
		}
		defer client.Close()
		c := churner{client: client}
		if err := c.step(0); err != nil {
			return err
		}
		var done atomic.Bool
		var sent int
		var traffic errgroup.Group
		traffic.Go(func() (err error) {
			sent, err = testbed.Send(bench.Traffic{Destinations: 128, LeastSource: &c.confirmed}, func(int) bool { return !done.Load() })
			return err
		})
		began := time.Now()
		for n := 1; n <= churnSteps && err == nil; n++ {
			time.Sleep(time.Until(began.Add(time.Duration(n) * churnInterval)))
			err = errors.Join(ctx.Err(), c.step(n))
		}
		rate := 2 * churnSteps / time.Since(began).Seconds()
		done.Store(true)
		if err := errors.Join(err, traffic.Wait(), c.step(churnSteps+1)); err != nil {
			return err
		}
		counted, err := c.counted()
		stats := testbed.Stats()
		r.figure("changes_per_second", rate)
		r.figure("packets_sent", sent)
		r.figure("packets_lost_or_misrouted", uint64(sent)-stats.Good-stats.Stale)
		r.figure("packets_by_a_removed_rule", stats.Stale)
		r.figure("counter_error", int64(counted)-int64(sent))
		r.require(rate >= 1000, "only %.0f changes a second", rate)
		r.require(stats.Good == uint64(sent) && counted == uint64(sent),
			"of %d packets, %d were counted and the sink saw %+v", sent, counted, stats)
		r.summarize("%d packets crossed %.0f flow changes a second; all arrived right and were counted", sent, rate)
		return err
	})
}

// A churner replaces the rule, and holds the source address of the one last confirmed.
type churner struct {
	client    *ofclient.Client
	confirmed atomic.Uint32
}

// step adds the nth rule and deletes the one before. They differ in mask and priority.
func (c *churner) step(n int) error {
	source := binary.BigEndian.AppendUint32(nil, uint32(11<<24+n))
	rule := func(n int) (*of.FlowMod, error) {
		const format = "send_flow_rem,priority=%d,ip,nw_dst=10.128.0.0/%d actions=set_field:%v->nw_src,%s"
		return ofsyntax.ParseFlow(fmt.Sprintf(format, 100+n%2, 16+n%3, netip.AddrFrom4([4]byte(source)), bench.Hop))
	}
	add, err1 := rule(n)
	remove, err2 := rule(n + 5) // the same match and priority as n-1
	if err := errors.Join(err1, err2); err != nil {
		return err
	}
	remove.Command = of.FlowDeleteStrict
	_, err := c.client.Call(add, remove)
	c.confirmed.Store(binary.BigEndian.Uint32(source))
	return err
}

// counted sums the final counters of all removed rules.
func (c *churner) counted() (packets uint64, err error) {
	for removed := 0; removed <= churnSteps; {
		event, err := c.client.Event()
		if err != nil {
			return 0, err
		}
		if m, ok := event.(*of.FlowRemoved); ok {
			packets += m.Packets
			removed++
		}
	}
	return packets, nil
}
