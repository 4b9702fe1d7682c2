package core

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"slices"

	"meshflow/controller/internal/routing"
	of "meshflow/openflow"
)

// Path returns the planned way between two routers.
func (c *Core) Path(ctx context.Context, from, to netip.Addr) (Path, error) {
	return ask(ctx, c, func() (Path, error) {
		source, err1 := c.find(from)
		destination, err2 := c.find(to)
		if err := errors.Join(err1, err2); err != nil {
			return Path{}, err
		} else if source.graph != destination.graph {
			return Path{}, fmt.Errorf("%w: %v and %v are of different families", ErrInvalid, from, to)
		}
		return c.path(source, destination)
	})
}

func (c *Core) path(from, to *node) (Path, error) {
	from.Replan()
	p := Path{Metric: c.metric}
	if _, ok := from.Cost(from.index, to.index); !ok {
		return p, fmt.Errorf("%w: no way leads from %v to %v", ErrNotFound, from.addr, to.addr)
	}
	p.Chosen, p.Steps = from.walk(to, true)
	p.OLSR, _ = from.walk(to, false)
	p.Reason = p.explain()
	return p, nil
}

// walk follows the likeliest hops. It has no routers if they do not lead there.
func (n *node) walk(to *node, steered bool) (w Walk, steps []Choice) {
	w.Routers, steps = []netip.Addr{n.addr}, []Choice{}
	for at := n; at != to; {
		choice, hops := Choice{Router: at.addr, By: "olsr"}, n.OLSRHops(at.index, to.index)
		if next := n.Next(at.index, to.index); steered && next != routing.None {
			choice.By, hops = "controller", []routing.Node{next}
		} else if !at.hasDatapath() {
			choice.By = "legacy"
		}
		if len(hops) == 0 {
			return Walk{Routers: []netip.Addr{}}, nil
		}
		for _, tie := range hops[1:] {
			choice.Ties = append(choice.Ties, n.byIndex[tie].addr)
		}
		next := n.byIndex[hops[0]]
		w.ETX, w.DelayMs = w.ETX+float64(at.advertised[next.addr])/perfectETX, w.DelayMs+at.delayMs(next)
		w.Routers, steps, at = append(w.Routers, next.addr), append(steps, choice), next
	}
	w.ETX, w.DelayMs = round3(w.ETX), round3(w.DelayMs)
	return w, steps
}

func (p *Path) explain() string {
	measure := func(w Walk) string {
		switch p.Metric {
		case MetricHops:
			return fmt.Sprint(len(w.Routers)-1, " hops")
		case MetricDelay:
			return fmt.Sprintf("a delay of %.1f ms", w.DelayMs)
		}
		return fmt.Sprintf("an ETX of %.2f", w.ETX)
	}
	steered := slices.ContainsFunc(p.Steps, func(c Choice) bool { return c.By == "controller" })
	switch {
	case len(p.Steps) == 0:
		return "The two are the same router."
	case len(p.OLSR.Routers) == 0:
		return fmt.Sprintf("It is the best path by %s, with %s. OLSR has none, as routers on it rely on the controller alone.", p.Metric, measure(p.Chosen))
	case !steered:
		return fmt.Sprintf("It is OLSR's path, with %s. No flow could better it by %s without the risk of a loop.", measure(p.Chosen), p.Metric)
	case slices.Equal(p.Chosen.Routers, p.OLSR.Routers):
		return fmt.Sprintf("It has %s. Flows hold traffic to it, since OLSR could as well take a path that is worse by %s.", measure(p.Chosen), p.Metric)
	}
	return fmt.Sprintf("It has %s, where OLSR's path has %s. No choice of a legacy router can make it loop.", measure(p.Chosen), measure(p.OLSR))
}

func (c *Core) answerPath(s *session, to netip.Addr) *of.MeshPathResponse {
	const maxHops = 255 // no packet gets further
	answer := &of.MeshPathResponse{Destination: to, Reason: "No router announces that address."}
	for _, from := range c.nodesOf(s) {
		from.Replan()
		owner := from.owner(from, to)
		if owner.by == nil || !owner.by.present {
			continue
		}
		p, err := c.path(from, owner.by)
		if from.role != routing.Dependent && !slices.Contains(owner.by.steered, owner.prefix) {
			p.Chosen, p.Reason = p.OLSR, fmt.Sprintf("It is OLSR's path: %v is not one router's alone, so no flow steers it.", owner.prefix)
		}
		if err != nil || len(p.Chosen.Routers) == 0 {
			answer.Reason = "No way leads to " + owner.by.addr.String() + "."
		} else {
			answer.Reason, answer.Hops = p.Reason, p.Chosen.Routers[1:min(len(p.Chosen.Routers), maxHops)]
		}
	}
	return answer
}
