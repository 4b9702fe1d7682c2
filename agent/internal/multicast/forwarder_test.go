package multicast

import (
	"fmt"
	"testing"
	"testing/synctest"
	"time"

	"meshflow/agent/internal/agenttest"
	"meshflow/agent/internal/statefile"
	"meshflow/ctrlclient"
	"meshflow/flowtable"
)

const version1 = `{"version":1,"state":{"rules":[{"Groups":"239.1.0.0/16","Kbps":4000}],
	"branches":[{"Tree":"239.7.8.9","Delivers":true,"Ports":[1001]}],
	"deliveries":[{"Group":"239.1.0.1","Tree":"","OnTree":null,"Unicast":["10.0.0.3"]}]}}`

func TestThePlanOfVersion1OpensWhole(t *testing.T) {
	got := fmt.Sprint(statefile.Open[savedPlan](agenttest.Store(t, ".multicast", version1), ".multicast").Load())
	if got != "{[{239.1.0.0/16 4000}] [{239.7.8.9 true [1001]}] [{239.1.0.1 invalid IP [] [10.0.0.3]}]}" {
		t.Error(got)
	}
}

func TestTheLastDaemonsBranchesLastUntilSendersMustHaveNoticed(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		sw := ctrlclient.New(ctrlclient.Config{MaxFlows: 100, Log: agenttest.Log}, flowtable.NoDatapath{})
		in := Inputs{Switch: sw, HasDatapath: true, Changed: func() {}}
		go New(agenttest.Config(t, ""), agenttest.Log, agenttest.Store(t, ".multicast", version1), in).Run(t.Context())
		for _, want := range []int{1, 0} {
			time.Sleep(treeGrace * 3 / 4)
			sw.Inspect(func(p *flowtable.Pipeline) {
				if got := countTreeFlows(p); got != want {
					t.Errorf("%d flows, not %d", got, want)
				}
			})
		}
	})
}

func TestReleasedFilesOpenWhole(t *testing.T) {
	agenttest.RoundTrip(t, ".multicast", func(from, to *statefile.Store) {
		statefile.Open[savedPlan](to, ".multicast").Save(statefile.Open[savedPlan](from, ".multicast").Load())
	})
}
