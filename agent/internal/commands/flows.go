package commands

import (
	"cmp"
	"slices"
	"time"

	"meshflow/agent/internal/api"
	"meshflow/flowtable"
	"meshflow/internal/ofsyntax"
	of "meshflow/openflow"
)

// flows takes a snapshot of the flows and their counters. The stream formats one flow at a time,
// and needs neither the switch's lock nor the daemon, so its reader may take as long as it likes.
func (h *Handler) flows() (api.FlowStream, error) {
	var flows []flowtable.FlowInfo
	var err error
	h.Channel.Switch.Inspect(func(p *flowtable.Pipeline) { flows, err = p.Flows(of.AllFlows(), time.Now()) })
	if err != nil {
		return nil, err
	}
	order := listingOrder(flows)
	slow := make([]bool, len(flows))
	for i, f := range flows {
		slow[i] = h.takesSlowPath(f)
	}
	return func(yield func(api.Flow) bool) {
		for _, i := range order {
			if !yield(formatFlow(flows[i], slow[i])) {
				return
			}
		}
	}, nil
}

// listingOrder returns the indexes of flows by table, falling priority, and the text of the match.
func listingOrder(flows []flowtable.FlowInfo) []int32 {
	order := make([]int32, len(flows))
	matches := make([]string, len(flows))
	for i, f := range flows {
		order[i] = int32(i)
		matches[i] = ofsyntax.Match(f.Stats().Match)
	}
	slices.SortFunc(order, func(i, j int32) int {
		a, b := flows[i].Flow, flows[j].Flow
		return cmp.Or(
			cmp.Compare(a.Subtable.Table, b.Subtable.Table),
			cmp.Compare(b.Priority, a.Priority),
			cmp.Compare(matches[i], matches[j]),
		)
	})
	return order
}
