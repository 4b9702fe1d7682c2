package pipeline

import (
	"net/netip"
	"testing"

	"meshflow/controller/internal/inet"
	of "meshflow/openflow"
)

func TestAClassIsReadBackFromItsFlow(t *testing.T) {
	pair := func(source, destination string) inet.Pair {
		return inet.Pair{Source: netip.MustParsePrefix(source), Destination: netip.MustParsePrefix(destination)}
	}
	for _, class := range []Class{
		{pair("10.1.0.0/22", "0.0.0.0/0"), ReservedPriority, 0},
		{pair("2001:db8::1/128", "2001:db8:1::/48"), TunnelPriority, 1025},
	} {
		flow := class.Steer(1001)
		if got, ok := ClassOf(of.FlowStats{Priority: flow.Priority, Match: flow.Match}); !ok || got != class {
			t.Errorf("%v is read back as %v", class, got)
		}
		if flow.Command != of.FlowAdd || class.Steer(0).Command != of.FlowDeleteStrict {
			t.Errorf("%v: a port does not add the flow, or port 0 does not delete it", class)
		}
	}
}
