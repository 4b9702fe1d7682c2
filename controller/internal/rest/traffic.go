package rest

import (
	"cmp"
	"context"
	"net/http"

	"meshflow/controller/internal/core"
)

// showTraffic serves a part of what the controller knows of traffic.
func (s *server) showTraffic(part func(core.Traffic) any) handler {
	return func(w http.ResponseWriter, r *http.Request) error {
		t, err := s.Mesh.Traffic(r.Context())
		if err != nil {
			return err
		}
		return reply(w, r, http.StatusOK, part(t))
	}
}

func flows(t core.Traffic) any    { return object{"flows": list(t.Flows), "congested": list(t.Congested)} }
func gateways(t core.Traffic) any { return object{"gateways": list(t.Gateways)} }
func policies(t core.Traffic) any { return t.Policies }

// putPolicies changes only those that the body names.
func (s *server) putPolicies(w http.ResponseWriter, r *http.Request) error {
	t, err := s.Mesh.Traffic(r.Context())
	if err := cmp.Or(err, decode(w, r, &t.Policies)); err != nil {
		return err
	}
	if _, _, err := s.Settings.Put(r.Context(), t.Policies, true); err != nil {
		return err
	}
	return reply(w, r, http.StatusOK, t.Policies)
}

func (s *server) reservations(ctx context.Context) ([]core.ReservationState, error) {
	t, err := s.Mesh.Traffic(ctx)
	return t.Reservations, err
}

type reservationBody struct {
	core.ReservationState
	Source      string `json:"source"`
	Destination string `json:"destination"`
}

func (b *reservationBody) id() *string { return &b.ID }

func (b *reservationBody) parse() (core.Setting, error) {
	r := b.Reservation
	err := cmp.Or(optional(&r.Source, parsePrefix, "source", b.Source), optional(&r.Destination, parsePrefix, "destination", b.Destination))
	return r, err
}

func (s *server) gatewayRules(ctx context.Context) ([]core.GatewayRuleState, error) {
	t, err := s.Mesh.Traffic(ctx)
	return t.GatewayRules, err
}

type gatewayRuleBody struct {
	core.GatewayRuleState
	Source      string `json:"source"`
	Destination string `json:"destination"`
	Gateway     string `json:"gateway"`
}

func (b *gatewayRuleBody) id() *string { return &b.ID }

func (b *gatewayRuleBody) parse() (core.Setting, error) {
	r := b.GatewayRule
	err := cmp.Or(
		optional(&r.Source, parsePrefix, "source", b.Source),
		optional(&r.Destination, parsePrefix, "destination", b.Destination),
		optional(&r.Gateway, parseAddress, "gateway", b.Gateway),
	)
	return r, err
}
