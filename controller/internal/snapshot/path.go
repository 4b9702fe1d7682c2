package snapshot

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"

	"meshflow/controller/internal/api"
	"meshflow/controller/internal/routing"
	"meshflow/controller/internal/settings"
	"meshflow/controller/internal/topology"
	of "meshflow/openflow"
)

// Path returns the planned path between two routers.
func (b Builder) Path(from, to netip.Addr) (api.Path, error) {
	source, err1 := b.Topology.Find(from)
	destination, err2 := b.Topology.Find(to)
	if err := errors.Join(err1, err2); err != nil {
		return api.Path{}, err
	}
	if source.Graph != destination.Graph {
		return api.Path{}, fmt.Errorf("%w: %v and %v are of different families", api.ErrInvalid, from, to)
	}
	source.Graph.Replan()
	return b.path(source, destination)
}

func (b Builder) path(from, to *topology.Node) (api.Path, error) {
	p := api.Path{Metric: string(b.Topology.Metric)}
	if _, ok := from.Cost(to); !ok {
		return p, fmt.Errorf("%w: no way leads from %v to %v", api.ErrNotFound, from.Addr, to.Addr)
	}
	p.Chosen, p.Steps = from.Trace(to, true)
	p.OLSR, _ = from.Trace(to, false)
	p.Reason = explain(p)
	return p, nil
}

func explain(p api.Path) string {
	length := func(r api.Route) string {
		switch settings.Metric(p.Metric) {
		case settings.MetricHops:
			return fmt.Sprint(len(r.Routers)-1, " hops")
		case settings.MetricDelay:
			return fmt.Sprintf("a delay of %.1f ms", r.DelayMs)
		}
		return fmt.Sprintf("an ETX of %.2f", r.ETX)
	}
	chosen := length(p.Chosen)
	switch {
	case len(p.Chosen.Routers) == 0:
		return "The next hops that the routers report do not lead there at present."
	case len(p.Steps) == 0:
		return "The two are the same router."
	case slices.ContainsFunc(p.Steps, func(s api.Step) bool { return s.By == "guess" }):
		return fmt.Sprintf("It is a guess, with %s: routers on it do not report their next hops, so no flow is steered past them.", chosen)
	case p.Steps[0].By == "reported":
		return fmt.Sprintf("It is the path that the routers report, with %s. In a mesh with Babel, only traffic engineering steers.",
			chosen)
	case len(p.OLSR.Routers) == 0:
		const why = "OLSR has none, as routers on it rely on the controller alone."
		return fmt.Sprintf("It is the best path by %s, with %s. %s", p.Metric, chosen, why)
	case !slices.ContainsFunc(p.Steps, func(s api.Step) bool { return s.By == "controller" }):
		return fmt.Sprintf("It is OLSR's path, with %s. No flow could better it by %s without the risk of a loop.", chosen, p.Metric)
	case slices.Equal(p.Chosen.Routers, p.OLSR.Routers):
		const why = "Flows hold traffic to it, since OLSR could as well take a path that is worse by"
		return fmt.Sprintf("It has %s. %s %s.", chosen, why, p.Metric)
	}
	return fmt.Sprintf("It has %s, where OLSR's path has %s. No choice of a legacy router can make it loop.", chosen, length(p.OLSR))
}

// AnswerPathRequest tells a router which path its packets to an address take.
func (b Builder) AnswerPathRequest(r *topology.Router, to netip.Addr) *of.MeshPathResponse {
	const maxHops = 255 // no packet gets further
	answer := &of.MeshPathResponse{Destination: to, Reason: "No router announces that address."}
	for _, from := range b.Topology.NodesOf(r) {
		from.Graph.Replan()
		origin, ok := from.Graph.Lookup(from, to)
		if !ok {
			continue
		}
		p, err := b.path(from, origin.Node)
		if from.Role != routing.ControllerOnly && !origin.IsSteered() {
			p.Chosen = p.OLSR
			p.Reason = fmt.Sprintf("It is OLSR's path: %v is not one router's alone, so no flow steers it.", origin.Prefix)
		}
		if err != nil || len(p.Chosen.Routers) == 0 {
			answer.Reason = "No way leads to " + origin.Node.Addr.String() + "."
			continue
		}
		answer.Reason = p.Reason
		answer.Hops = p.Chosen.Routers[1:min(len(p.Chosen.Routers), maxHops)]
	}
	return answer
}
