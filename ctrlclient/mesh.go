package ctrlclient

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"time"

	"meshflow/ctrlclient/internal/report"
	"meshflow/flowtable"
	of "meshflow/openflow"
)

// Mesh is the router behind a switch, as the mesh messages see it. It must be safe for concurrent use.
type Mesh interface {
	// Describe returns the parts of the present state that some reports need.
	Describe(context.Context, of.Reports) (MeshState, error)
	// Watch has changed called, until stop, whenever reports may be out of date. It does not wait.
	// A change is urgent unless only measures have drifted.
	Watch(changed func(reports of.Reports, urgent bool)) (stop func())
	// Readings returns the counters of the mesh interfaces.
	Readings(context.Context) ([]Reading, error)
	// Traffic returns the rates of the latest half second or so, with every pair. The caller must not change them.
	Traffic(context.Context) (*of.MeshTraffic, error)
	// SetExits takes a controller's rules, or nil when they go with it. It does not wait.
	SetExits(*of.MeshExits)
	// SetMulticast takes a controller's plan, or nil when none is in charge any more. It does not wait.
	SetMulticast(*of.MeshMulticastPlan)

	// SetControlled says whether a controller that can give routes is connected. It is called under the switch's lock.
	SetControlled(bool)
	// UpdatePaths changes the routes soon. It refuses with an *openflow.Error.
	UpdatePaths(context.Context, *of.MeshPathUpdate) error
	// AwaitPaths returns when all updates are on their way to the kernel.
	AwaitPaths(context.Context) error
}

// MeshState is a router at one moment. The switch keeps its parts.
type MeshState struct {
	Router *of.MeshRouter
	Links  []of.MeshLink // in a stable order
	Nodes  []of.MeshNode // those with edges, by address

	Multicast *of.MeshMulticast
	Datapath  *of.MeshDatapath // nil if the Mesh does not tell
}

// A Reading is an interface's counters at one moment.
type Reading = report.Reading

func (c *conn) handleMesh(xid uint32, m of.MeshMessage) error {
	if c.config.Mesh == nil {
		return errVendor(of.ExperimenterMesh)
	}
	if m, ok := m.(*of.MeshStandby); ok {
		c.standBy(m)
		return nil
	}
	if _, subscribes := m.(*of.MeshSubscribe); subscribes && c.subscriber == nil {
		s := newSubscriber(c)
		c.lockAndCommit(func() {
			c.subscriber, c.routing = s, c.owner == flowtable.Controller
			c.reviewControl()
		})
		stop := c.config.Mesh.Watch(s.changed)
		c.helpers.Go(func() {
			defer stop()
			c.close(s.run(c.ctx))
		})
	} else if c.subscriber == nil {
		return of.Errorf(of.ErrPermission, "%T needs a MeshSubscribe before it", m)
	}
	switch m := m.(type) {
	case *of.MeshPathUpdate:
		return c.updatePaths(m)
	case *of.MeshGatewayRules:
		return c.setGatewayRules(m)
	case *of.MeshMulticastPlan:
		return c.setMulticast(m)
	case *of.MeshPathResponse:
		c.resolve(xid, m)
		return nil
	}
	return c.subscriber.handle(c.ctx, xid, m)
}

func (c *conn) updatePaths(m *of.MeshPathUpdate) error {
	if err := c.write(func() {
		c.routing = true
		c.reviewControl()
	}); err != nil {
		return err
	}
	c.pathsSent = true
	return c.config.Mesh.UpdatePaths(c.ctx, m)
}

func (c *conn) setGatewayRules(m *of.MeshGatewayRules) error {
	if len(m.Gateways) > of.MaxGateways || len(m.Rules) > of.MaxGatewayRules {
		return of.Errorf(of.ErrBadLength, "%d gateways and %d rules exceed the limits of %d and %d", len(m.Gateways), len(m.Rules), of.MaxGateways, of.MaxGatewayRules)
	}
	for _, r := range m.Rules {
		foreign := func(s of.GatewayShare) bool {
			return s.Gateway.IsValid() && s.Gateway.BitLen() != r.Source.Addr().BitLen()
		}
		if r.Source.Addr().BitLen() != r.Destination.Addr().BitLen() || slices.ContainsFunc(r.Shares, foreign) || (r.Moves || r.TunnelPort != 0) && len(r.Shares) != 1 {
			return of.Errorf(of.ErrBadLength, "the rule from %v to %v mixes families, or needs exactly one gateway", r.Source, r.Destination)
		}
	}
	return c.write(func() { c.config.Mesh.SetExits(m) })
}

func (c *conn) setMulticast(m *of.MeshMulticastPlan) error {
	copies := 0
	for _, d := range m.Deliveries {
		copies += len(d.OnTree) + len(d.Unicast)
		foreign := func(a netip.Addr) bool { return a.BitLen() != d.Group.BitLen() }
		if !d.Group.IsMulticast() || slices.ContainsFunc(slices.Concat(d.OnTree, d.Unicast), foreign) || len(d.OnTree) > 0 && foreign(d.Tree) {
			return of.Errorf(of.ErrBadLength, "%v is no group, or its receivers or its tree are of another family", d.Group)
		}
	}
	if len(m.Rules) > of.MaxMulticastRules || len(m.Branches) > 2*of.MaxTrees || len(m.Deliveries) > of.MaxSentGroups || copies > of.MaxCopies {
		return of.Errorf(of.ErrBadLength, "the plan exceeds %d rules, %d branches, %d groups or %d receivers", of.MaxMulticastRules, 2*of.MaxTrees, of.MaxSentGroups, of.MaxCopies)
	}
	if at := slices.IndexFunc(m.Branches, func(b of.MeshBranch) bool { return !b.Tree.IsMulticast() }); at >= 0 {
		return of.Errorf(of.ErrBadLength, "a tree is named by a multicast address, not by %v", m.Branches[at].Tree)
	}
	return c.write(func() { c.config.Mesh.SetMulticast(m) })
}

// write runs f under the lock, unless the peer is a slave.
func (c *conn) write(f func()) (err error) {
	c.lockAndCommit(func() {
		if err = c.mayWrite(); err == nil {
			f()
		}
	})
	return err
}

func (c *conn) awaitPaths() error {
	if !c.pathsSent {
		return nil
	}
	c.pathsSent = false
	return c.config.Mesh.AwaitPaths(c.ctx)
}

// reviewControl needs the lock.
func (s *Switch) reviewControl() {
	s.reviewMaster()
	s.reviewRoutes()
}

// reviewRoutes needs the lock.
func (s *Switch) reviewRoutes() {
	if now := slices.ContainsFunc(s.conns, (*conn).inCharge) || s.controlled && !s.graceEnds.IsZero(); now != s.controlled {
		s.controlled = now
		if s.config.Mesh.SetControlled(now); !now {
			s.config.Mesh.SetMulticast(nil)
		}
	}
}

// inCharge needs the lock.
func (c *conn) inCharge() bool { return c.routing && c.role != of.RoleSlave }

// A question is a request of the switch's that awaits its answer.
type question struct {
	to     *conn
	answer chan of.Message
}

// AskPath asks a controller for its path to an address.
func (s *Switch) AskPath(ctx context.Context, to netip.Addr) (*of.MeshPathResponse, error) {
	const patience = 5 * time.Second
	q, xid := question{answer: make(chan of.Message, 1)}, uint32(0)
	s.lockAndCommit(func() {
		for _, c := range s.conns {
			if c.subscriber != nil && (q.to == nil || c.role == of.RoleMaster || c.inCharge() && !q.to.inCharge()) {
				q.to = c
			}
		}
		s.lastQuestion++
		xid = s.lastQuestion | 1<<31 // events have 0
		s.questions[xid] = q
	})
	defer s.lockAndCommit(func() { delete(s.questions, xid) })
	if q.to == nil {
		return nil, errors.New("no controller that takes mesh messages is connected; see `meshflow status`")
	}
	if _, err := q.to.enqueue(xid, &of.MeshPathRequest{Destination: to}); err != nil {
		return nil, err
	}
	poke(q.to.wake)
	select {
	case m := <-q.answer:
		if refusal, refused := m.(*of.ErrorMessage); refused {
			return nil, fmt.Errorf("the controller refuses the request: %v", refusal.Code)
		}
		return m.(*of.MeshPathResponse), nil
	case <-q.to.ctx.Done():
		return nil, errors.New("the controller was lost before it answered")
	case <-time.After(patience):
		return nil, fmt.Errorf("the controller did not answer within %v", patience)
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}

// resolve passes on a response or an error, if a question awaits it.
func (c *conn) resolve(xid uint32, m of.Message) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if q := c.questions[xid]; q.to == c {
		delete(c.questions, xid)
		q.answer <- m
	}
}
