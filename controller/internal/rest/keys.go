package rest

import (
	"bytes"
	"context"
	"fmt"
	"net/http"
	"net/netip"
	"slices"
	"strings"

	"meshflow/controller/internal/api"
	"meshflow/controller/internal/rekey"
	"meshflow/controller/internal/settings"
)

const meshKeyPath = "/api/v1/mesh-key"

// Security is what the API asks about keys and the mesh's policy.
type Security interface {
	Refusals(context.Context) ([]api.Refusal, error)
	PlanRekey(context.Context) (rekey.Plan, error)
}

func (s *server) certificates(*http.Request) (any, error) {
	return object{"certificates": list(s.Roster.Certificates())}, nil
}

// revoke shuts out whatever goes by a name: a router, a controller, or both if they share a machine.
func (s *server) revoke(w http.ResponseWriter, r *http.Request) error {
	ctx, name := context.WithoutCancel(r.Context()), r.PathValue("id")
	result := api.Revocation{ID: name, Addresses: []netip.Addr{}, Controllers: list(s.Roster.ControllersNamed(name))}
	for _, c := range s.Roster.Certificates() {
		if c.Name == name {
			result.Addresses = c.Addresses
		} else if slices.ContainsFunc(c.Addresses, func(a netip.Addr) bool { return a.String() == name }) {
			return invalid("a router is revoked by the name in its certificate, which for %s is %s", name, c.Name)
		}
	}
	cluster, err := s.Mesh.Cluster(ctx)
	if err != nil {
		return err
	}
	if slices.ContainsFunc(cluster.Controllers, func(c api.ControllerState) bool { return c.Controller == name }) {
		result.Controllers = append(result.Controllers, name)
	}
	changes := []settings.Setting{settings.Revocation{ID: name}}
	if len(result.Controllers) > 0 {
		renewal, outcome, err := rekey.Renew(s.Dir, cluster, result.Controllers)
		if err != nil {
			return err
		}
		for _, c := range cluster.Controllers {
			if slices.Contains(result.Controllers, c.Controller) {
				changes = append(changes, settings.AdminState{Controller: c.Controller, State: settings.Removed})
			}
		}
		changes, result.Renewal = append(changes, renewal), &outcome
	}
	if err := s.Settings.PutAll(ctx, changes...); err != nil {
		return err
	}
	return reply(w, r, http.StatusOK, result)
}

func (s *server) renew(w http.ResponseWriter, r *http.Request) error {
	cluster, err := s.Mesh.Cluster(r.Context())
	if err != nil {
		return err
	}
	renewal, outcome, err := rekey.Renew(s.Dir, cluster, nil)
	if err == nil {
		err = s.Settings.PutAll(r.Context(), renewal)
	}
	if err != nil {
		return err
	}
	return reply(w, r, http.StatusAccepted, outcome)
}

func (s *server) changeMeshKey(w http.ResponseWriter, r *http.Request) error {
	const minLength, maxLength = 32, 250 // as routers have it
	var body struct {
		Key    string `json:"key"`
		Force  bool   `json:"force"`
		Reused bool   `json:"reused"` // the client has not just made the key
	}
	if err := decode(w, r, &body); err != nil {
		return err
	}
	key := strings.TrimSpace(body.Key)
	switch {
	case !isConfidential(r):
		return httpError{http.StatusForbidden, "this key has crossed the network in the clear: send another, by HTTPS or from this machine"}
	case len(key) < minLength || len(key) > maxLength || strings.Contains(key, "\n"):
		return invalid("a mesh key is one line of %d to %d characters", minLength, maxLength)
	case !s.rekeying.TryLock():
		return fmt.Errorf("%w: another change of the mesh key is under way", api.ErrConflict)
	}
	defer s.rekeying.Unlock()
	ctx := context.WithoutCancel(r.Context()) // the client's own path may depend on the change
	if cluster, err := s.Mesh.Cluster(ctx); err != nil || !cluster.Quorum {
		return fmt.Errorf("%w: this controller may not know of all revocations", api.ErrNoQuorum)
	}
	if err := s.noteMeshKey(ctx, key, body.Reused); err != nil {
		return err
	}
	plan, err := s.Security.PlanRekey(ctx)
	if err != nil {
		return err
	}
	result := plan.HandOut(ctx, key, body.Force)
	if result.Error != "" {
		return reply(w, r, http.StatusConflict, result)
	}
	return reply(w, r, http.StatusOK, result)
}

// noteMeshKey refuses a key that a revoked router may hold, since changing to that would shut nobody out.
func (s *server) noteMeshKey(ctx context.Context, key string, isReused bool) error {
	next := settings.MeshKey{SHA256: digest(key)}
	var neverGotIt []string
	for _, last := range stored[settings.MeshKey](s, settings.KindMeshKey) {
		if bytes.Equal(last.SHA256, next.SHA256) {
			isReused, neverGotIt = true, last.Revoked
		}
	}
	for _, r := range stored[settings.Revocation](s, settings.KindRevocations) {
		if isReused && !slices.Contains(neverGotIt, r.ID) {
			return fmt.Errorf("%w: %s is revoked, and may hold this key: use a new one, in a file that does not exist yet",
				api.ErrConflict, r.ID)
		}
		next.Revoked = append(next.Revoked, r.ID)
	}
	return s.Settings.PutAll(ctx, next)
}

// isConfidential includes a TLS proxy on this machine.
func isConfidential(r *http.Request) bool {
	peer, _ := netip.ParseAddrPort(r.RemoteAddr)
	return r.TLS != nil || peer.Addr().IsLoopback()
}
