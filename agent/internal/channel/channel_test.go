package channel

import (
	"context"
	"testing"
	"time"

	"meshflow/agent/internal/actor"
	"meshflow/agent/internal/agenttest"
	"meshflow/flowtable"
	"meshflow/internal/testenv"
	of "meshflow/openflow"
)

func TestFlowsOutlastAHandOverAndAFailedStartButNotAStop(t *testing.T) {
	store := agenttest.Store(t)
	open := func(wantFlows int) *Channel {
		t.Helper()
		ch, err := Open(agenttest.Config(t, ""), agenttest.Log, store, Options{})
		testenv.Check(t, err)
		ch.Switch.Inspect(func(p *flowtable.Pipeline) {
			if flows, _ := p.Len(); flows != wantFlows {
				t.Errorf("%d flows, not %d", flows, wantFlows)
			}
		})
		return ch
	}
	runAndClose := func(ch *Channel, cause error) {
		ctx, cancel := context.WithCancelCause(t.Context())
		cancel(cause)
		testenv.Check(t, ch.Run(ctx))
		testenv.Check(t, ch.Close())
	}
	ch := open(0)
	ch.Switch.Change(func(p *flowtable.Pipeline) {
		testenv.Check(t, p.FlowMod(of.NewFlowMod(of.FlowAdd), flowtable.Operator, time.Now()))
	})
	testenv.Check(t, ch.Flush())
	runAndClose(ch, actor.ErrHandOver)
	testenv.Check(t, open(1).Close())
	runAndClose(open(1), nil)
	testenv.Check(t, open(0).Close())
}
