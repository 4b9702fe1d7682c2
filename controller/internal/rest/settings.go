package rest

import (
	"cmp"
	"fmt"
	"net/http"
	"net/netip"
	"net/url"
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
		Metric string `json:"metric"`
	}
	if err := decode(w, r, &body); err != nil {
		return err
	}
	metric := core.Metric(strings.ToLower(strings.TrimSpace(body.Metric)))
	if err := s.Settings.SetMetric(r.Context(), metric); err != nil {
		return err
	}
	return reply(w, r, http.StatusOK, object{"metric": metric})
}

func (s *server) watches(w http.ResponseWriter, r *http.Request) error {
	states, err := s.Mesh.Watches(r.Context())
	if err != nil {
		return err
	}
	return reply(w, r, http.StatusOK, object{"watches": states})
}

func (s *server) watch(w http.ResponseWriter, r *http.Request) error {
	states, err := s.Mesh.Watches(r.Context())
	if err != nil {
		return err
	}
	for _, state := range states {
		if state.ID == r.PathValue("id") {
			return reply(w, r, http.StatusOK, state)
		}
	}
	return fmt.Errorf("%w: there is no watch %q", core.ErrNotFound, r.PathValue("id"))
}

// setWatch serves POST, which only creates, and PUT, which has the id in its path.
func (s *server) setWatch(w http.ResponseWriter, r *http.Request) error {
	var body watchBody
	if err := decode(w, r, &body); err != nil {
		return err
	}
	watch, err := body.parse()
	if err != nil {
		return err
	}
	id := r.PathValue("id")
	if id != "" && watch.ID != "" && watch.ID != id {
		return invalid("the body has the id %q, and the path %q", watch.ID, id)
	}
	watch.ID = cmp.Or(id, watch.ID)
	watch, created, err := s.Settings.SetWatch(r.Context(), watch, id != "")
	if err != nil {
		return err
	}
	if !created {
		return reply(w, r, http.StatusOK, watch)
	}
	w.Header().Set("Location", "/api/v1/watches/"+url.PathEscape(watch.ID))
	return reply(w, r, http.StatusCreated, watch)
}

func (s *server) deleteWatch(w http.ResponseWriter, r *http.Request) error {
	err := s.Settings.RemoveWatch(r.Context(), r.PathValue("id"))
	if err == nil {
		w.WriteHeader(http.StatusNoContent)
	}
	return err
}

// A watchBody is a watch as clients write it. It admits results, so that the answer
// to a GET can be edited and sent back, and takes addresses as text, so that errors can name the field.
type watchBody struct {
	core.WatchState
	Source      string `json:"source"`
	Destination string `json:"destination"`
	Router      string `json:"router"`
	Neighbor    string `json:"neighbor"`
}

func (b watchBody) parse() (core.Watch, error) {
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
