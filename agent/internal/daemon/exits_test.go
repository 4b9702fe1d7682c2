package daemon

import (
	"fmt"
	"net/netip"
	"os"
	"path/filepath"
	"testing"

	"meshflow/agent/internal/statefile"
	"meshflow/internal/testenv"
)

func TestExitsOfVersion1OpenWholeAndLeaveOutDeadGateways(t *testing.T) {
	const version1 = `{"version":1,"state":{"gateways":["10.0.0.1","10.0.0.2"],"former":["10.0.0.3"],"rules":[
		{"Source":"10.1.0.0/24","Destination":"0.0.0.0/0","Moves":true,"TunnelPort":2000,"Shares":[{"Gateway":"10.0.0.1","Weight":1}]},
		{"Source":"0.0.0.0/0","Destination":"0.0.0.0/0","Shares":[{"Gateway":"10.0.0.1","Weight":2},{"Gateway":"10.0.0.2","Weight":3}]}]}}`
	file := filepath.Join(t.TempDir(), "exits")
	testenv.Check(t, os.WriteFile(file, []byte(version1), 0o600))
	saved, err := statefile.Load[savedExits](file)
	testenv.Check(t, err)
	if got := fmt.Sprint(saved.Gateways, saved.Former, saved.Rules[0]); got != "[10.0.0.1 10.0.0.2] [10.0.0.3] {10.1.0.0/24 0.0.0.0/0 true 2000 [{10.0.0.1 1}]}" {
		t.Error(got)
	}
	if got := fmt.Sprint(usableRules(saved.Rules, map[netip.Addr]bool{saved.Gateways[1]: true})); got != "[{0.0.0.0/0 0.0.0.0/0 false 0 [{10.0.0.2 3}]}]" {
		t.Error(got)
	}
}
