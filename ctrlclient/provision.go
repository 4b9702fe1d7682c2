package ctrlclient

import (
	"context"
	"crypto/tls"
	"errors"

	"meshflow/flowtable"
	"meshflow/internal/announce"
	of "meshflow/openflow"
)

// A Provisioner keeps what controllers hand a router for good. It must be safe for concurrent use. Its errors are sent to the controller.
type Provisioner interface {
	SetPolicy(*of.MeshPolicy)
	ChangeKey(context.Context, *of.MeshKeyChange) error
	Renew(*of.MeshRenewal) error
}

func (c *conn) setPolicy(m *of.MeshPolicy) error {
	if c.config.Provisioner == nil || c.owner != flowtable.Controller {
		return of.Errorf(of.ErrPermission, "only a controller that the router has dialled may set the mesh's policy")
	}
	if len(m.Networks) > announce.MaxNetworks || len(m.Gateways) > announce.MaxGateways || len(m.Check) > announce.MaxChecks {
		return of.Errorf(of.ErrBadLength, "the policy exceeds %d networks, %d gateways or %d addresses to check",
			announce.MaxNetworks, announce.MaxGateways, announce.MaxChecks)
	}
	if err := c.ifWritable(func() {}); err != nil {
		return err
	}
	c.config.Provisioner.SetPolicy(m) // without the lock, since it writes to flash
	return nil
}

// takeSecret accepts keys from any controller of a cluster, master or not. Its refusal does not quote the request.
func (c *conn) takeSecret(xid uint32, take func(Provisioner) error) error {
	err := errors.New("it takes keys only from a controller that it has dialled with TLS")
	if _, isTLS := c.socket.(*tls.Conn); isTLS && c.config.Provisioner != nil && c.owner == flowtable.Controller {
		err = take(c.config.Provisioner)
	}
	if err == nil {
		return nil
	}
	c.refused.Add(1)
	c.config.Log.Warn("refused keys from an OpenFlow peer", "peer", c.socket.RemoteAddr(), "reason", err)
	return c.reply(xid, &of.ErrorMessage{Code: of.ErrPermission, Data: []byte(err.Error())})
}
