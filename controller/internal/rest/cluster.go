package rest

import (
	"cmp"
	"fmt"
	"net/http"
	"net/netip"

	"meshflow/controller/internal/core"
)

func (s *server) cluster(w http.ResponseWriter, r *http.Request) error {
	state, err := s.Mesh.Cluster(r.Context())
	if err != nil {
		return err
	}
	return reply(w, r, http.StatusOK, state)
}

// put stores a setting, and answers with it.
func (s *server) put(w http.ResponseWriter, r *http.Request, status int, setting core.Setting) error {
	setting, _, err := s.Settings.Put(r.Context(), setting, true)
	if err != nil {
		return err
	}
	return reply(w, r, status, setting)
}

func (s *server) putDuty(w http.ResponseWriter, r *http.Request) error {
	var body core.ControllerState // so that what a GET shows can be edited and sent back
	if err := decode(w, r, &body); err != nil {
		return err
	}
	return s.put(w, r, http.StatusOK, core.Duty{Controller: r.PathValue("id"), Duty: body.Duty.Duty})
}

func (s *server) removeController(w http.ResponseWriter, r *http.Request) error {
	return s.put(w, r, http.StatusAccepted, core.Duty{Controller: r.PathValue("id"), Duty: "removed"})
}

func (s *server) assign(w http.ResponseWriter, r *http.Request) error {
	var body struct {
		Controller string `json:"controller"`
	}
	router, err := parseAddress("address", r.PathValue("address"))
	if err := cmp.Or(err, decode(w, r, &body)); err != nil {
		return err
	}
	return s.put(w, r, http.StatusOK, core.Assignment{Router: router, Controller: body.Controller})
}

func (s *server) unassign(w http.ResponseWriter, r *http.Request) error {
	router, err := parseAddress("address", r.PathValue("address"))
	if err == nil {
		err = s.Settings.Delete(r.Context(), core.Assignment{Router: router}.Key())
	}
	if err == nil {
		w.WriteHeader(http.StatusNoContent)
	}
	return err
}

func (s *server) allSettings(w http.ResponseWriter, r *http.Request) error {
	all := s.Settings.All()
	if all == nil {
		return fmt.Errorf("%w: the store has not been read yet", core.ErrNoQuorum)
	}
	return reply(w, r, http.StatusOK, object{"id": fmt.Sprintf("%016x", s.ID), "settings": all})
}

type sliceBody struct {
	core.SliceState
	Routers  []string `json:"routers"`
	Prefixes []string `json:"prefixes"`
}

func (b *sliceBody) id() *string { return &b.ID }

func (b *sliceBody) parse() (_ core.Setting, err error) {
	s := b.Slice
	s.Routers, s.Prefixes = make([]netip.Addr, len(b.Routers)), make([]netip.Prefix, len(b.Prefixes))
	for i, text := range b.Routers {
		if s.Routers[i], err = parseAddress("routers", text); err != nil {
			return nil, err
		}
	}
	for i, text := range b.Prefixes {
		if s.Prefixes[i], err = parsePrefix("prefixes", text); err != nil {
			return nil, err
		}
	}
	return s, nil
}
