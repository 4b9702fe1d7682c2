package bpf

import (
	"errors"
	"net/netip"
	"testing"

	"github.com/cilium/ebpf"

	"meshflow/internal/testenv"
	of "meshflow/openflow"
)

func TestGatewayRulesThatCouldNotBeWrittenAreWrittenNextTime(t *testing.T) {
	r := newFixture(t, HookTC, 1, 10)
	gateway, everywhere := netip.MustParseAddr("10.0.0.7"), netip.MustParsePrefix("0.0.0.0/0")
	shares := []of.GatewayShare{{Gateway: gateway, Weight: 1}}
	exits := Exits{Rules: []of.GatewayRule{{Source: everywhere, Destination: everywhere, Shares: shares}}}
	testenv.Check(t, r.SetExits(Exits{}))
	rules := r.gateway.maps[cMapGatewayRules]
	closed, err := rules.Clone()
	testenv.Check(t, errors.Join(err, closed.Close()))

	r.gateway.maps[cMapGatewayRules] = closed
	if r.SetExits(exits) == nil {
		t.Fatal("writing to a closed map has worked")
	}
	r.gateway.maps[cMapGatewayRules] = rules
	testenv.Check(t, r.SetExits(exits))
	var state cGatewayConfig
	var rule cGatewayRule
	testenv.Check(t, r.gateway.maps[cMapGatewayConfig].Lookup(uint32(0), &state))
	err = rules.Lookup((state.Version&1)*uint32(cLimitMAX_GATEWAY_RULES), &rule)
	if errors.Is(err, ebpf.ErrKeyNotExist) || rule.Slots[0] != addressOf(gateway) {
		t.Errorf("the live rule is %+v: %v", rule, err)
	}
}
