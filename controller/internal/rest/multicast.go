package rest

import (
	"context"
	"net/http"

	"meshflow/controller/internal/api"
	"meshflow/controller/internal/settings"
)

func (s *server) multicast(r *http.Request) (any, error) {
	m, err := s.Mesh.Multicast(r.Context())
	return object{"groups": list(m.Groups), "trees": list(m.Trees)}, err
}

func (s *server) multicastRules(ctx context.Context) ([]api.MulticastRule, error) {
	m, err := s.Mesh.Multicast(ctx)
	return m.Rules, err
}

type multicastRuleBody struct {
	api.MulticastRule
	Groups string `json:"groups"`
}

func (b *multicastRuleBody) id() *string { return &b.ID }

func (b *multicastRuleBody) parse() (settings.Setting, error) {
	r := settings.MulticastRule(b.MulticastRule)
	err := optional(&r.Groups, parsePrefix, "groups", b.Groups)
	return r, err
}
