package daemon

import (
	"testing"

	"meshflow/agent/internal/agenttest"
	"meshflow/agent/internal/interfaces"
	"meshflow/agent/internal/protocol"
	"meshflow/agent/internal/protocol/olsrv1"
	"meshflow/internal/testenv"
)

func TestServicesNameRealFlagsAsLiveAndNoneThatNeedsNewSockets(t *testing.T) {
	c := agenttest.Config(t, "--mesh absent")
	d := &daemon{process: new(process)}
	d.Protocols = protocol.NewRunner(c, agenttest.Log, agenttest.Store(t), protocol.Inputs{}, olsrv1.New(c, agenttest.Log, nil))
	monitor, err := interfaces.Open(c, agenttest.Log, agenttest.Store(t))
	testenv.Check(t, err)
	defer monitor.Close()
	d.Interfaces = monitor
	services := d.reconfigurables()
	for _, service := range services {
		for _, name := range service.LiveSettings() {
			if c.Flags().Lookup(name) == nil {
				t.Errorf("%T names %q, which is no flag", service, name)
			}
		}
	}
	for name, want := range map[string]bool{
		"announce": true, "link-probes": true, "olsr-filter": true, "gateway-capacity": true, "log-level": true,
		"mesh": true, "hook": false, "olsr-family": false, "olsr-main-address": false, "olsr-interface": false, "route-table": false,
	} {
		if isLive(services, name) != want {
			t.Errorf("%s: live is not %v", name, want)
		}
	}
}
