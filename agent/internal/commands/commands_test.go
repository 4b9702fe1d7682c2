package commands

import (
	"net/netip"
	"strings"
	"testing"

	"meshflow/agent/internal/api"
	"meshflow/agent/internal/interfaces"
	"meshflow/agent/internal/kernel"
	"meshflow/agent/internal/protocol"
)

func TestAnInterfacesStateNamesWhatItLacks(t *testing.T) {
	routing := protocol.Snapshot{
		Interfaces: interfaces.Table{ByName: map[string]kernel.Interface{
			"up": {Up: true}, "down": {}, "no socket": {Up: true}, "no address": {Up: true},
		}},
		Open:   []protocol.Endpoint{{Interface: "up", Local: netip.MustParseAddr("10.0.0.1")}},
		Failed: []protocol.Endpoint{{Interface: "up"}, {Interface: "no socket"}},
	}
	for _, name := range []string{"up", "down", "missing", "no socket", "no address"} {
		if got := describeInterface(routing, name, "mesh"); got.State != name || got.Addresses == nil {
			t.Errorf("%+v", got)
		}
	}
	if got := describeInterface(routing, "no address", "switch"); got.State != "up" {
		t.Errorf("a switch port needs no address: %+v", got)
	}
}

func TestATracedPacketIsTheRoutersOwnUnlessItIsDescribedOtherwise(t *testing.T) {
	local := []netip.Addr{netip.MustParseAddr("10.0.0.1")}
	for description, want := range map[string]bool{
		"ip,nw_dst=10.0.0.9": true, "ip,nw_src=10.0.0.1": true, "ip,nw_src=192.168.1.5": false, "in_port=1001,ip": false,
	} {
		if packet, err := parsePacket(description, local); err != nil || packet.Own != want {
			t.Errorf("%s: own is %v, %v", description, packet.Own, err)
		}
	}
}

func TestAnUnknownCommandNamesTheDaemonsVersion(t *testing.T) {
	_, err := (&Handler{Version: "1.2"}).Answer(t.Context(), api.Request{Command: "dance"})
	if err == nil || !strings.Contains(err.Error(), `version 1.2, does not know the command "dance"`) {
		t.Error(err)
	}
}
