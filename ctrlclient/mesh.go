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
	// Watch registers changed, to be called whenever reports may be out of date, until stop is called.
	// It does not wait. A change is urgent unless only metrics, such as link costs, have drifted.
	Watch(changed func(reports of.Reports, urgent bool)) (stop func())
	// Readings returns the counters of the mesh interfaces.
	Readings(context.Context) ([]Reading, error)
	// Traffic returns the rates of the latest half second or so, with every pair. The caller must not change them.
	Traffic(context.Context) (*of.MeshTraffic, error)
	// SetExits takes a controller's gateway rules, or nil when the fail mode removes them. It does not wait.
	SetExits(*of.MeshGatewayRules)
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
	Nodes  []of.MeshNode // by address
	// NextHops has, by main address, up to four neighbours through which the routes to that router lead.
	NextHops map[netip.Addr][]netip.Addr

	Multicast *of.MeshMulticast
	Datapath  *of.MeshDatapath // nil if the Mesh does not report it
	Gateways  *of.MeshGateways // likewise
}

// A Reading is an interface's counters at one moment.
type Reading = report.Reading

func (c *conn) handleMesh(xid uint32, m of.MeshMessage) error {
	if c.config.Mesh == nil {
		return errExperimenter(of.ExperimenterMesh)
	}
	if m, ok := m.(*of.MeshStandby); ok {
		c.handleStandby(m)
		return nil
	}
	if _, subscribes := m.(*of.MeshSubscribe); subscribes && c.reporter == nil {
		r := newReporter(c)
		c.lockAndCommit(func() {
			c.reporter = r
			c.givesRoutes = c.owner == flowtable.Controller
			c.reconcileRoles()
		})
		stop := c.config.Mesh.Watch(r.changed)
		c.goroutines.Go(func() {
			defer stop()
			c.close(r.run(c.ctx))
		})
	} else if c.reporter == nil {
		return of.Errorf(of.ErrPermission, "%T needs a MeshSubscribe before it", m)
	}
	switch m := m.(type) {
	case *of.MeshPathUpdate:
		return c.updatePaths(m)
	case *of.MeshGatewayRules:
		return c.setGatewayRules(m)
	case *of.MeshMulticastPlan:
		return c.setMulticast(m)
	case *of.MeshPolicy:
		return c.setPolicy(m)
	case *of.MeshKeyChange:
		return c.takeSecret(xid, func(p Provisioner) error { return p.ChangeKey(c.ctx, m) })
	case *of.MeshRenewal:
		return c.takeSecret(xid, func(p Provisioner) error { return p.Renew(m) })
	case *of.MeshPathResponse:
		c.completePathRequest(xid, m)
		return nil
	}
	return c.reporter.handle(c.ctx, xid, m)
}

func (c *conn) updatePaths(m *of.MeshPathUpdate) error {
	err := c.ifWritable(func() {
		c.givesRoutes = true
		c.reconcileRoles()
	})
	if err != nil {
		return err
	}
	c.pathsSent = true
	return c.config.Mesh.UpdatePaths(c.ctx, m)
}

func (c *conn) setGatewayRules(m *of.MeshGatewayRules) error {
	if len(m.Gateways) > of.MaxGateways || len(m.Rules) > of.MaxGatewayRules {
		return of.Errorf(of.ErrBadLength, "%d gateways and %d rules exceed the limits of %d and %d",
			len(m.Gateways), len(m.Rules), of.MaxGateways, of.MaxGatewayRules)
	}
	for _, r := range m.Rules {
		bits := r.Source.Addr().BitLen()
		otherFamily := func(s of.GatewayShare) bool { return s.Gateway.IsValid() && s.Gateway.BitLen() != bits }
		mixesFamilies := r.Destination.Addr().BitLen() != bits || slices.ContainsFunc(r.Shares, otherFamily)
		needsOneGateway := r.Moves || r.TunnelPort != 0
		if mixesFamilies || needsOneGateway && len(r.Shares) != 1 {
			return of.Errorf(of.ErrBadLength, "the rule from %v to %v mixes families, or needs exactly one gateway",
				r.Source, r.Destination)
		}
	}
	return c.ifWritable(func() { c.config.Mesh.SetExits(m) })
}

func (c *conn) setMulticast(m *of.MeshMulticastPlan) error {
	copies := 0
	for _, d := range m.Deliveries {
		copies += len(d.OnTree) + len(d.Unicast)
		otherFamily := func(a netip.Addr) bool { return a.BitLen() != d.Group.BitLen() }
		mixesFamilies := slices.ContainsFunc(slices.Concat(d.OnTree, d.Unicast), otherFamily) || len(d.OnTree) > 0 && otherFamily(d.Tree)
		if !d.Group.IsMulticast() || mixesFamilies {
			return of.Errorf(of.ErrBadLength, "%v is no group, or its receivers or its tree are of another family", d.Group)
		}
	}
	const maxBranches = 2 * of.MaxTrees
	if len(m.Rules) > of.MaxMulticastRules || len(m.Branches) > maxBranches ||
		len(m.Deliveries) > of.MaxSentGroups || copies > of.MaxCopies {
		return of.Errorf(of.ErrBadLength, "the plan exceeds %d rules, %d branches, %d groups or %d receivers",
			of.MaxMulticastRules, maxBranches, of.MaxSentGroups, of.MaxCopies)
	}
	if at := slices.IndexFunc(m.Branches, func(b of.MeshBranch) bool { return !b.Tree.IsMulticast() }); at >= 0 {
		return of.Errorf(of.ErrBadLength, "a tree is named by a multicast address, not by %v", m.Branches[at].Tree)
	}
	return c.ifWritable(func() { c.config.Mesh.SetMulticast(m) })
}

// ifWritable runs f under the lock, or refuses if the peer is a slave.
func (c *conn) ifWritable(f func()) (err error) {
	c.lockAndCommit(func() {
		err = c.checkWritable()
		if err == nil {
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

// reconcileRoles must be called after every change of connections or roles. It needs the lock.
func (s *Switch) reconcileRoles() {
	s.reconcileMaster()
	s.reconcileControlled()
}

// reconcileControlled tells the mesh whether a controller gives it routes. It needs the lock.
func (s *Switch) reconcileControlled() {
	inFailover := s.controlled && !s.failoverDeadline.IsZero()
	controlled := inFailover || slices.ContainsFunc(s.conns, (*conn).controlsRoutes)
	if controlled == s.controlled {
		return
	}
	s.controlled = controlled
	s.config.Mesh.SetControlled(controlled)
	if !controlled {
		s.config.Mesh.SetMulticast(nil)
	}
}

// controlsRoutes needs the lock.
func (c *conn) controlsRoutes() bool { return c.givesRoutes && c.role != of.RoleSlave }

// A pathRequest is a MeshPathRequest that awaits its response.
type pathRequest struct {
	to     *conn
	answer chan of.Message
}

// AskPath asks a controller for its path to an address.
func (s *Switch) AskPath(ctx context.Context, to netip.Addr) (*of.MeshPathResponse, error) {
	const timeout = 5 * time.Second
	q := pathRequest{answer: make(chan of.Message, 1)}
	var xid uint32
	s.lockAndCommit(func() {
		for _, c := range s.conns {
			if c.reporter != nil && (q.to == nil || c.role == of.RoleMaster || c.controlsRoutes() && !q.to.controlsRoutes()) {
				q.to = c
			}
		}
		s.lastRequestID++
		xid = s.lastRequestID | 1<<31 // never 0, which asynchronous messages have
		s.pathRequests[xid] = q
	})
	defer s.lockAndCommit(func() { delete(s.pathRequests, xid) })
	if q.to == nil {
		return nil, errors.New("no controller that takes mesh messages is connected; see `meshflow status`")
	}
	if _, err := q.to.enqueue(xid, &of.MeshPathRequest{Destination: to}); err != nil {
		return nil, err
	}
	wakeUp(q.to.wake)
	select {
	case m := <-q.answer:
		if refusal, refused := m.(*of.ErrorMessage); refused {
			return nil, fmt.Errorf("the controller refuses the request: %v", refusal.Code)
		}
		return m.(*of.MeshPathResponse), nil
	case <-q.to.ctx.Done():
		return nil, errors.New("the controller was lost before it answered")
	case <-time.After(timeout):
		return nil, fmt.Errorf("the controller did not answer within %v", timeout)
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}

// completePathRequest passes on a response or an error, if a request awaits it.
func (c *conn) completePathRequest(xid uint32, m of.Message) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if q := c.pathRequests[xid]; q.to == c {
		delete(c.pathRequests, xid)
		q.answer <- m
	}
}
