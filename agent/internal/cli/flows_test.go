package cli

import (
	"strings"
	"testing"

	"meshflow/agent/internal/api"
	"meshflow/internal/testenv"
)

func TestStreamedFlowsPrintAsTheWholeListWould(t *testing.T) {
	all := []api.Flow{{Text: "ip actions=set_field:1->ip_dscp", DurationSeconds: 1.5}, {Text: "mpls actions=dec_mpls_ttl", SlowPath: true}}
	lines := []string{"ip actions=set_field:1->ip_dscp\n", "mpls actions=dec_mpls_ttl # slow path\n"}
	for count := range len(all) + 1 {
		flows := func(show func(api.Flow) error) error {
			for _, f := range all[:count] {
				testenv.Check(t, show(f))
			}
			return nil
		}
		var text, streamed, whole strings.Builder
		testenv.Check(t, printFlows(&text, flows, false))
		testenv.Check(t, printFlows(&streamed, flows, true))
		testenv.Check(t, printJSON(&whole, api.Flows{Flows: all[:count]}))
		if text.String() != strings.Join(lines[:count], "") || streamed.String() != whole.String() {
			t.Errorf("%d flows print as:\n%s%s\nwant:\n%s", count, &text, &streamed, &whole)
		}
	}
}
