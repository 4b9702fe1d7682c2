package channel

import (
	"path/filepath"
	"testing"

	"meshflow/agent/internal/agenttest"
	"meshflow/agent/internal/interfaces"
	"meshflow/agent/internal/kernel"
)

func TestTheDatapathIDStaysWhileTheRadioIsDownAndStockRoutersDiffer(t *testing.T) {
	id := func(flags string, devices map[string]kernel.Interface) uint64 {
		c := agenttest.Config(t, "--mesh wlan0 "+flags)
		return DatapathID(c, agenttest.Log, interfaces.Select(c, interfaces.Changes{}, devices))
	}
	device := func(name string, last byte) map[string]kernel.Interface {
		return map[string]kernel.Interface{name: {Index: 2, Ethernet: true, MAC: [6]byte{2, 5: last}}}
	}
	file := "--datapath-id-file " + filepath.Join(t.TempDir(), "id")
	if first, later := id(file, device("wlan0", 1)), id(file, device("eth0", 2)); first != 0x020000000001 || later != first {
		t.Errorf("the id is %x, and then %x", first, later)
	}
	if id("", device("eth0", 2)) == id("", device("eth0", 3)) {
		t.Error("two routers with one host name have one id")
	}
}
