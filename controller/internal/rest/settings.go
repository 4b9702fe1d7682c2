package rest

import (
	"cmp"
	"context"
	"fmt"
	"net/http"
	"net/netip"
	"slices"
	"strings"

	"meshflow/controller/internal/api"
	"meshflow/controller/internal/settings"
)

func (s *server) metric(r *http.Request) (any, error) {
	mesh, err := s.Mesh.Snapshot(r.Context())
	return object{"metric": mesh.Metric}, err
}

func (s *server) putMetric(w http.ResponseWriter, r *http.Request) error {
	var body struct {
		Metric settings.Metric `json:"metric"`
	}
	if err := decode(w, r, &body); err != nil {
		return err
	}
	return s.put(w, r, http.StatusOK, body.Metric)
}

// A collection is a kind of setting of which there can be several. Its states are the settings with their results.
type collection[State any] struct {
	*server
	kind   string
	states func(context.Context) ([]State, error)
	idOf   func(State) string
	// body returns what to decode into. It accepts results too, so that the answer to a GET can be
	// edited and sent back, and takes addresses as text, so that errors can name the field.
	body func() settingBody
}

type settingBody interface {
	id() *string
	parse() (settings.Setting, error)
}

// mountCollections adds the resources of all collections.
func (s *server) mountCollections(resources map[string]resource) {
	collection[api.WatchState]{
		s, settings.KindWatches, s.Mesh.Watches,
		func(w api.WatchState) string { return w.ID }, func() settingBody { return new(watchBody) },
	}.mount(resources)
	collection[api.ReservationState]{
		s, settings.KindReservations, s.reservations,
		func(r api.ReservationState) string { return r.ID }, func() settingBody { return new(reservationBody) },
	}.mount(resources)
	collection[api.GatewayRuleState]{
		s, settings.KindGatewayRules, s.gatewayRules,
		func(r api.GatewayRuleState) string { return r.ID }, func() settingBody { return new(gatewayRuleBody) },
	}.mount(resources)
	collection[api.SliceState]{
		s, settings.KindSlices, s.Mesh.Slices,
		func(s api.SliceState) string { return s.ID }, func() settingBody { return new(sliceBody) },
	}.mount(resources)
	collection[api.MulticastRule]{
		s, settings.KindMulticastRules, s.multicastRules,
		func(r api.MulticastRule) string { return r.ID }, func() settingBody { return new(multicastRuleBody) },
	}.mount(resources)
}

// answerFor converts a setting from its stored type to that of the API.
func answerFor(s settings.Setting) any {
	switch s := s.(type) {
	case settings.Policies:
		return api.Policies(s)
	case settings.Watch:
		return api.Watch(s)
	case settings.Reservation:
		return api.Reservation(s)
	case settings.GatewayRule:
		return api.GatewayRule(s)
	case settings.Slice:
		return api.Slice(s)
	case settings.MulticastRule:
		return api.MulticastRule(s)
	case settings.AdminState:
		return api.AdminState(s)
	case settings.Assignment:
		return api.Assignment(s)
	}
	return object{s.Key(): s} // the metric, which is plain text
}

// mount adds the collection's two resources.
func (c collection[State]) mount(resources map[string]resource) {
	resources["/api/v1/"+c.kind] = resource{"GET": show(c.list), "POST": c.set}
	resources["/api/v1/"+c.kind+"/{id}"] = resource{"GET": show(c.get), "PUT": c.set, "DELETE": c.deleter(c.kind)}
}

func (c collection[State]) key(r *http.Request) string { return c.kind + "/" + r.PathValue("id") }

func (c collection[State]) list(r *http.Request) (any, error) {
	states, err := c.states(r.Context())
	return object{strings.ReplaceAll(c.kind, "-", "_"): list(states)}, err
}

func (c collection[State]) get(r *http.Request) (any, error) {
	states, err := c.states(r.Context())
	if at := slices.IndexFunc(states, func(s State) bool { return c.idOf(s) == r.PathValue("id") }); at >= 0 {
		return states[at], nil
	}
	return nil, cmp.Or(err, fmt.Errorf("%w: there is no %q", api.ErrNotFound, c.key(r)))
}

// set serves POST, which only creates, and PUT, which has the id in its path.
func (c collection[State]) set(w http.ResponseWriter, r *http.Request) error {
	body, id := c.body(), r.PathValue("id")
	if err := decode(w, r, body); err != nil {
		return err
	}
	if given := *body.id(); id != "" && given != "" && given != id {
		return invalid("the body has the id %q, and the path %q", given, id)
	}
	*body.id() = cmp.Or(id, *body.id())
	setting, err := body.parse()
	if err != nil {
		return err
	}
	setting, created, err := c.Settings.Put(r.Context(), setting, id != "")
	if err != nil {
		return err
	}
	if !created {
		return reply(w, r, http.StatusOK, answerFor(setting))
	}
	w.Header().Set("Location", "/api/v1/"+setting.Key())
	return reply(w, r, http.StatusCreated, answerFor(setting))
}

type watchBody struct {
	api.WatchState
	Source      string `json:"source"`
	Destination string `json:"destination"`
	Router      string `json:"router"`
	Neighbor    string `json:"neighbor"`
}

func (b *watchBody) id() *string { return &b.ID }

func (b *watchBody) parse() (settings.Setting, error) {
	w := settings.Watch(b.Watch)
	err := cmp.Or(
		optional(&w.Source, parsePrefix, "source", b.Source),
		optional(&w.Destination, parsePrefix, "destination", b.Destination),
		optional(&w.Router, parseAddress, "router", b.Router),
		optional(&w.Neighbor, parseAddress, "neighbor", b.Neighbor),
	)
	return w, err
}

func optional[T any](into *T, parse func(field, text string) (T, error), field, text string) (err error) {
	if text != "" {
		*into, err = parse(field, text)
	}
	return err
}

// parsePrefix takes an address as a prefix of one host.
func parsePrefix(field, text string) (netip.Prefix, error) {
	if a, err := parseAddress(field, text); err == nil {
		return netip.PrefixFrom(a, a.BitLen()), nil
	}
	p, err := netip.ParsePrefix(strings.TrimSpace(text))
	if err != nil {
		return p, invalid("%s %q is not an IP address or a prefix such as 10.1.0.0/16", field, text)
	}
	return p, nil
}
