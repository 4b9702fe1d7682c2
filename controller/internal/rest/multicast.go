package rest

import (
	"context"
	"net/http"

	"meshflow/controller/internal/core"
)

func (s *server) multicast(w http.ResponseWriter, r *http.Request) error {
	m, err := s.Mesh.Multicast(r.Context())
	if err != nil {
		return err
	}
	return reply(w, r, http.StatusOK, object{"groups": list(m.Groups), "trees": list(m.Trees)})
}

func (s *server) multicastRules(ctx context.Context) ([]core.MulticastRule, error) {
	m, err := s.Mesh.Multicast(ctx)
	return m.Rules, err
}

type multicastRuleBody struct {
	core.MulticastRule
	Groups string `json:"groups"`
}

func (b *multicastRuleBody) id() *string { return &b.ID }

func (b *multicastRuleBody) parse() (core.Setting, error) {
	r := b.MulticastRule
	err := optional(&r.Groups, parsePrefix, "groups", b.Groups)
	return r, err
}
