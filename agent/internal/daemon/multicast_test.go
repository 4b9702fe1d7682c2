package daemon

import (
	"fmt"
	"os"
	"path/filepath"
	"testing"

	"meshflow/agent/internal/statefile"
	"meshflow/internal/testenv"
)

func TestMulticastOfVersion1OpensWhole(t *testing.T) {
	file := filepath.Join(t.TempDir(), "multicast")
	testenv.Check(t, os.WriteFile(file, []byte(`{"version":1,"state":{"rules":[{"Groups":"239.1.0.0/16","Kbps":4000}],
		"branches":[{"Tree":"239.7.8.9","Delivers":true,"Ports":[1001]}],"deliveries":[{"Group":"239.1.0.1","Tree":"","OnTree":null,"Unicast":["10.0.0.3"]}]}}`), 0o600))
	saved, err := statefile.Load[savedMulticast](file)
	if got := fmt.Sprint(saved); err != nil || got != "{[{239.1.0.0/16 4000}] [{239.7.8.9 true [1001]}] [{239.1.0.1 invalid IP [] [10.0.0.3]}]}" {
		t.Error(got, err)
	}
}
