package commands

import (
	"context"
	"errors"
	"maps"
	"time"

	"meshflow/agent/internal/api"
	"meshflow/agent/internal/doctor"
	"meshflow/agent/internal/interfaces"
	"meshflow/agent/internal/protocol/olsrv1"
	"meshflow/internal/ifname"
	"meshflow/olsr"
)

func (h *Handler) changeInterface(r api.Request, add bool) (answer api.InterfaceChanged, err error) {
	var asked api.InterfaceChange
	if err := r.Decode(&asked); err != nil {
		return answer, err
	}
	answer = api.InterfaceChanged{Interface: asked.Name, Mesh: add}
	if add {
		answer.Changed, err = h.Interfaces.Add(interfaces.Added{Name: asked.Name, CostFactor: asked.CostFactor})
	} else {
		answer.Changed, err = h.Interfaces.Remove(asked.Name, asked.Force)
	}
	_, answer.Exists = h.Interfaces.Tables.Latest().ByName[ifname.Device(asked.Name)]
	return answer, err
}

func (h *Handler) examine(ctx context.Context) (api.Findings, error) {
	facts := doctor.Facts{OtherMetrics: map[olsr.Hop]olsr.Metric{}}
	status, statusErr := h.Status(ctx)
	neighbors, neighborsErr := h.Neighbors(ctx)
	olsrErr := h.OLSR(ctx, func(p *olsrv1.Protocol) {
		facts.Config, facts.Metric = p.Config, p.Config.OLSR.Metric
		for _, s := range p.Speakers {
			maps.Copy(facts.OtherMetrics, s.OtherMetrics())
		}
	})
	var withheldErr error
	facts.Withheld, withheldErr = h.Protocols.Withheld(ctx)
	if err := errors.Join(statusErr, neighborsErr, olsrErr, withheldErr); err != nil {
		return api.Findings{}, err
	}
	facts.Status, facts.Neighbors, facts.Routing = status, neighbors.Neighbors, h.Protocols.Routes.Latest()
	return api.Findings{Findings: doctor.Examine(facts, time.Now())}, nil
}
