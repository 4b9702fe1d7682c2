package rest

import (
	"cmp"
	"context"
	"net/http"

	"meshflow/controller/internal/api"
	"meshflow/controller/internal/settings"
)

// showTraffic serves a part of what the controller knows of traffic.
func (s *server) showTraffic(part func(api.Traffic) any) handler {
	return show(func(r *http.Request) (any, error) {
		t, err := s.Mesh.Traffic(r.Context())
		return part(t), err
	})
}

func flows(t api.Traffic) any    { return object{"flows": list(t.Flows), "congested": list(t.Congested)} }
func gateways(t api.Traffic) any { return object{"gateways": list(t.Gateways)} }
func policies(t api.Traffic) any { return t.Policies }

// putPolicies changes only those that the body names.
func (s *server) putPolicies(w http.ResponseWriter, r *http.Request) error {
	t, err := s.Mesh.Traffic(r.Context())
	if err := cmp.Or(err, decode(w, r, &t.Policies)); err != nil {
		return err
	}
	return s.put(w, r, http.StatusOK, settings.Policies(t.Policies))
}

func (s *server) reservations(ctx context.Context) ([]api.ReservationState, error) {
	t, err := s.Mesh.Traffic(ctx)
	return t.Reservations, err
}

type reservationBody struct {
	api.ReservationState
	Source      string `json:"source"`
	Destination string `json:"destination"`
}

func (b *reservationBody) id() *string { return &b.ID }

func (b *reservationBody) parse() (settings.Setting, error) {
	r := settings.Reservation(b.Reservation)
	err := cmp.Or(
		optional(&r.Source, parsePrefix, "source", b.Source),
		optional(&r.Destination, parsePrefix, "destination", b.Destination),
	)
	return r, err
}

func (s *server) gatewayRules(ctx context.Context) ([]api.GatewayRuleState, error) {
	t, err := s.Mesh.Traffic(ctx)
	return t.GatewayRules, err
}

type gatewayRuleBody struct {
	api.GatewayRuleState
	Source      string `json:"source"`
	Destination string `json:"destination"`
	Gateway     string `json:"gateway"`
}

func (b *gatewayRuleBody) id() *string { return &b.ID }

func (b *gatewayRuleBody) parse() (settings.Setting, error) {
	r := settings.GatewayRule(b.GatewayRule)
	err := cmp.Or(
		optional(&r.Source, parsePrefix, "source", b.Source),
		optional(&r.Destination, parsePrefix, "destination", b.Destination),
		optional(&r.Gateway, parseAddress, "gateway", b.Gateway),
	)
	return r, err
}
