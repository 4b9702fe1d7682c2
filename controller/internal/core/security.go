package core

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"reflect"
	"slices"

	"meshflow/controller/internal/api"
	"meshflow/controller/internal/rekey"
	"meshflow/controller/internal/session"
	"meshflow/controller/internal/settings"
	"meshflow/controller/internal/topology"
	of "meshflow/openflow"
)

// A Keyring renews routers' certificates, as datadir.Keyring documents it.
type Keyring interface {
	NeedsRenewal(tls.ConnectionState) bool
	Renewal(*x509.Certificate) (*of.MeshRenewal, error)
}

// identify takes a router that has described itself. A revocation may have come since the TLS handshake admitted it.
func (c *Core) identify(s *session.Session) {
	if s.Certificate() == nil {
		return
	}
	if err := c.config.Roster.Admit(s.Certificate(), false); err != nil {
		s.Close(err)
		return
	}
	c.config.Roster.NoteRouter(s.Certificate(), s.Router.Description.Addresses)
	if s.Renewing || !s.Router.Description.Provisions || !c.config.Keyring.NeedsRenewal(s.TLS()) {
		return
	}
	s.Renewing = true
	go func() { // it ends with the connection
		renewal, err := c.config.Keyring.Renewal(s.Certificate())
		if err == nil {
			err = rekey.Deliver(context.Background(), s.Conn, renewal)
		}
		if err != nil && !errors.Is(err, rekey.ErrNoAnswer) { // a router that takes it closes the connection
			c.config.Log.Warn("cannot renew a router's certificate", "name", s.CertificateName(), "error", err)
		}
	}()
}

func (c *Core) revocationChanged(name string) {
	_, isRevoked := c.settings.Revocations[name]
	c.config.Roster.SetRevoked(name, isRevoked)
	for s := range c.sessions.All() {
		if s.Certificate() != nil && s.CertificateName() == name {
			c.identify(s)
		}
	}
}

func (c *Core) policyChanged() {
	policy := c.settings.Policy()
	message := &of.MeshPolicy{
		IsSet: c.settings.Announcements != nil, OnlyGateways: policy.OnlyGateways,
		Gateways: policy.Gateways, Blocked: policy.Blocked, Check: policy.Check,
	}
	for _, n := range policy.Networks {
		message.Networks = append(message.Networks, of.MeshNetwork(n))
	}
	if reflect.DeepEqual(message, c.policy) {
		return
	}
	c.policy = message
	c.mesh.SetPolicy(policy)
	for _, s := range c.sessions.Attached() {
		c.sendPolicy(s)
	}
}

func (c *Core) sendPolicy(s *session.Session) {
	if s.Router.Description.Provisions {
		s.Send(c.policy)
	}
}

func (c *Core) reachable() []*topology.Node {
	return slices.Concat(c.mesh.Graphs[0].Reachable(c.exporters.IsExporter), c.mesh.Graphs[1].Reachable(c.exporters.IsExporter))
}

// Refusals lists the announcements that the mesh's policy does not allow.
func (c *Core) Refusals(ctx context.Context) ([]api.Refusal, error) {
	return get(ctx, c, func() []api.Refusal { return topology.Refusals(c.reachable()) })
}

// PlanRekey says which routers can be given a mesh key now.
func (c *Core) PlanRekey(ctx context.Context) (rekey.Plan, error) {
	return get(ctx, c, func() rekey.Plan {
		return rekey.NewPlan(c.sessions.All(), c.config.Roster.Certificates(), c.reachable())
	})
}

// Renewals has the latest renewal of the controllers' keys that the settings have held.
func (c *Core) Renewals() <-chan settings.Renewal { return c.renewals }

func (c *Core) renewalChanged() {
	select {
	case <-c.renewals:
	default:
	}
	c.renewals <- c.settings.Renewal
}
