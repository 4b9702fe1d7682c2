package rest

import (
	"cmp"
	"context"
	"fmt"
	"net/http"
	"net/netip"
	"slices"
	"strings"

	"meshflow/controller/internal/core"
)

func (s *server) metric(w http.ResponseWriter, r *http.Request) error {
	mesh, err := s.Mesh.Snapshot(r.Context())
	if err != nil {
		return err
	}
	return reply(w, r, http.StatusOK, object{"metric": mesh.Metric})
}

func (s *server) putMetric(w http.ResponseWriter, r *http.Request) error {
	var body struct {
		Metric core.Metric `json:"metric"`
	}
	if err := decode(w, r, &body); err != nil {
		return err
	}
	metric, _, err := s.Settings.Put(r.Context(), body.Metric, true)
	if err != nil {
		return err
	}
	return reply(w, r, http.StatusOK, object{"metric": metric})
}

// A collection is a kind of setting of which there can be several. Its states are the settings with their results.
type collection[State core.Setting] struct {
	*server
	kind   string
	states func(context.Context) ([]State, error)
	// body returns what to decode into. It admits results, so that the answer to a GET can be
	// edited and sent back, and takes addresses as text, so that errors can name the field.
	body func() settingBody
}

type settingBody interface {
	id() *string
	parse() (core.Setting, error)
}

// mount adds the collection's two resources.
func (c collection[State]) mount(resources map[string]resource) {
	resources["/api/v1/"+c.kind] = resource{"GET": c.list, "POST": c.set}
	resources["/api/v1/"+c.kind+"/{id}"] = resource{"GET": c.get, "PUT": c.set, "DELETE": c.delete}
}

func (c collection[State]) key(r *http.Request) string { return c.kind + "/" + r.PathValue("id") }

func (c collection[State]) list(w http.ResponseWriter, r *http.Request) error {
	states, err := c.states(r.Context())
	if err != nil {
		return err
	}
	return reply(w, r, http.StatusOK, object{strings.ReplaceAll(c.kind, "-", "_"): list(states)})
}

func (c collection[State]) get(w http.ResponseWriter, r *http.Request) error {
	states, err := c.states(r.Context())
	if at := slices.IndexFunc(states, func(s State) bool { return s.Key() == c.key(r) }); at >= 0 {
		return reply(w, r, http.StatusOK, states[at])
	}
	return cmp.Or(err, fmt.Errorf("%w: there is no %q", core.ErrNotFound, c.key(r)))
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
		return reply(w, r, http.StatusOK, setting)
	}
	w.Header().Set("Location", "/api/v1/"+setting.Key())
	return reply(w, r, http.StatusCreated, setting)
}

func (c collection[State]) delete(w http.ResponseWriter, r *http.Request) error {
	err := c.Settings.Delete(r.Context(), c.key(r))
	if err == nil {
		w.WriteHeader(http.StatusNoContent)
	}
	return err
}

type watchBody struct {
	core.WatchState
	Source      string `json:"source"`
	Destination string `json:"destination"`
	Router      string `json:"router"`
	Neighbor    string `json:"neighbor"`
}

func (b *watchBody) id() *string { return &b.ID }

func (b *watchBody) parse() (core.Setting, error) {
	w := b.Watch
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
