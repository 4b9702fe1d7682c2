package rest

import (
	"cmp"
	"fmt"
	"net/http"

	"meshflow/controller/internal/api"
	"meshflow/controller/internal/settings"
)

func (s *server) cluster(r *http.Request) (any, error) {
	return s.Mesh.Cluster(r.Context())
}

// put stores a setting, and answers with it.
func (s *server) put(w http.ResponseWriter, r *http.Request, status int, setting settings.Setting) error {
	setting, _, err := s.Settings.Put(r.Context(), setting, true)
	if err != nil {
		return err
	}
	return reply(w, r, status, answerFor(setting))
}

func (s *server) putAdminState(w http.ResponseWriter, r *http.Request) error {
	var body api.ControllerState // so that what a GET shows can be edited and sent back
	if err := decode(w, r, &body); err != nil {
		return err
	}
	return s.put(w, r, http.StatusOK, settings.AdminState{Controller: r.PathValue("id"), State: body.State})
}

func (s *server) removeController(w http.ResponseWriter, r *http.Request) error {
	return s.put(w, r, http.StatusAccepted, settings.AdminState{Controller: r.PathValue("id"), State: settings.Removed})
}

func (s *server) assign(w http.ResponseWriter, r *http.Request) error {
	var body struct {
		Controller string `json:"controller"`
	}
	router, err := parseAddress("address", r.PathValue("address"))
	if err := cmp.Or(err, decode(w, r, &body)); err != nil {
		return err
	}
	return s.put(w, r, http.StatusOK, settings.Assignment{Router: router, Controller: body.Controller})
}

func (s *server) unassign(w http.ResponseWriter, r *http.Request) error {
	router, err := parseAddress("address", r.PathValue("address"))
	if err == nil {
		err = s.Settings.Delete(r.Context(), settings.Assignment{Router: router}.Key())
	}
	if err == nil {
		w.WriteHeader(http.StatusNoContent)
	}
	return err
}

func (s *server) allSettings(*http.Request) (any, error) {
	all := s.Settings.All()
	if all == nil {
		return nil, fmt.Errorf("%w: the store has not been read yet", api.ErrNoQuorum)
	}
	return object{"id": fmt.Sprintf("%016x", s.ID), "settings": all}, nil
}

type sliceBody struct {
	api.SliceState
	Routers  []string `json:"routers"`
	Prefixes []string `json:"prefixes"`
}

func (b *sliceBody) id() *string { return &b.ID }

func (b *sliceBody) parse() (settings.Setting, error) {
	s := settings.Slice(b.Slice)
	routers, err1 := parseEach(parseAddress, "routers", b.Routers)
	prefixes, err2 := parseEach(parsePrefix, "prefixes", b.Prefixes)
	s.Routers, s.Prefixes = list(routers), list(prefixes)
	return s, cmp.Or(err1, err2)
}
