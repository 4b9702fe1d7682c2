package daemon

import (
	"context"
	"errors"
	"log/slog"
	"math/rand/v2"
	"net/netip"
	"slices"
	"sync"
	"time"

	"meshflow/agent/internal/api"
	"meshflow/agent/internal/config"
	"meshflow/agent/internal/firewall"
	"meshflow/agent/internal/kernel"
	"meshflow/agent/internal/multicast"
	"meshflow/agent/internal/statefile"
	of "meshflow/openflow"
)

// savedMulticast is what the controllers have said.
type savedMulticast struct {
	Rules      []of.GroupRule  `json:"rules"`
	Branches   []of.MeshBranch `json:"branches"`
	Deliveries []of.Delivery   `json:"deliveries"`
}

// A caster joins the multicast edge to its sockets, and keeps the router's branches of trees.
type caster struct {
	calls
	config   *config.Config
	log      *slog.Logger
	file     string
	watchers *watchers
	outlooks mailbox[outlook]
	plans    mailbox[*of.MeshMulticastPlan] // nil when the controller is lost
	arrivals chan func()

	outlook
	trees     trees
	forwards  bool // the router has a datapath
	edge      *multicast.Edge
	clients   map[string]*kernel.GroupSocket
	routers   map[netip.Addr]*kernel.CopySocket // by main address
	receivers sync.WaitGroup

	firewall     firewall.Reader
	ruleset      *firewall.Ruleset
	rulesetError error
}

func newCaster(c *config.Config, log *slog.Logger, w *watchers) *caster {
	const backlog = 64 // the sockets hold the rest
	k := &caster{
		calls: make(calls), config: c, log: log, file: api.Path(c.Instance, ".multicast"), watchers: w,
		outlooks: newMailbox[outlook](), plans: newMailbox[*of.MeshMulticastPlan](), arrivals: make(chan func(), backlog),
		trees: trees{installed: map[netip.Addr]*branch{}}, clients: map[string]*kernel.GroupSocket{}, routers: map[netip.Addr]*kernel.CopySocket{},
	}
	k.firewall.Addresses = true
	k.edge = multicast.New(k, c.Traffic.TunnelMTU, rand.Uint32())
	return k
}

func (k *caster) run(ctx context.Context) {
	defer k.stop(ctx)
	k.readFirewall()
	k.resume(ctx)
	var ticks <-chan time.Time
	for {
		if idle := len(k.config.Multicast)+len(k.trees.wanted)+len(k.trees.installed) == 0; idle {
			ticks = nil
		} else if ticks == nil {
			ticks = time.Tick(multicast.TickInterval)
		}
		branched := false
		select {
		case <-ctx.Done():
			return
		case f := <-k.arrivals:
			f()
		case f := <-k.calls:
			f()
		case k.outlook = <-k.outlooks:
			k.fitSockets(ctx)
		case plan := <-k.plans:
			if ctx.Err() == nil { // else the connections end with the daemon, which is no loss
				k.follow(plan)
			}
		case <-ticks:
			k.readFirewall()
			k.edge.Tick(time.Now())
			branched = k.trees.fit(k.outlook, time.Now())
		}
		if k.edge.Changed() || branched {
			k.watchers.tell(of.ReportMulticast, true)
		}
	}
}

// resume takes over a predecessor's receivers and branches, as if their controller had just been lost.
func (k *caster) resume(ctx context.Context) {
	select {
	case k.outlook = <-k.outlooks:
	default:
	}
	saved, err := statefile.Load[savedMulticast](k.file)
	warnOfState(k.log, err)
	k.edge.Follow(saved.Rules, saved.Deliveries, time.Now())
	k.edge.Orphan(time.Now())
	k.trees.wanted = saved.Branches
	k.trees.fit(k.outlook, time.Now())
	k.trees.wanted = nil
	k.fitSockets(ctx)
}

func (k *caster) stop(ctx context.Context) {
	k.outlook = outlook{}
	k.fitSockets(ctx)
	k.receivers.Wait()
	k.firewall.Close()
	if !handingOver(ctx) {
		warnOfState(k.log, statefile.Remove(k.file))
	}
}

func (k *caster) follow(plan *of.MeshMulticastPlan) {
	if k.trees.wanted = nil; plan == nil {
		k.edge.Orphan(time.Now())
		return
	}
	if k.forwards {
		k.trees.wanted = plan.Branches
	}
	k.trees.fit(k.outlook, time.Now())
	k.edge.Follow(plan.Rules, plan.Deliveries, time.Now())
	saved := savedMulticast{Branches: plan.Branches}
	saved.Rules, saved.Deliveries = k.edge.Plan()
	warnOfState(k.log, statefile.Save(k.file, saved))
}

func (k *caster) arrive(ctx context.Context, f func()) {
	select {
	case k.arrivals <- f:
	case <-ctx.Done():
	}
}

func (k *caster) fitSockets(ctx context.Context) {
	if len(k.config.Multicast) == 0 {
		return
	}
	k.edge.MTU = k.config.Traffic.TunnelMTU
	for _, name := range k.config.Mesh {
		if i := k.interfaces[name]; i.Up {
			k.edge.MTU = min(k.edge.MTU, max(i.MTU, 576))
		}
	}
	k.fitRouters(ctx)
	var segments []multicast.Segment
	for _, name := range k.config.Multicast {
		if i := k.interfaces[name]; k.fitClients(ctx, name, i) {
			s := multicast.Segment{Name: name}
			for _, a := range i.Addresses {
				s.Addresses = append(s.Addresses, netip.PrefixFrom(a.Addr, a.Subnet.Bits()))
			}
			segments = append(segments, s)
		}
	}
	k.edge.SetSegments(segments, time.Now())
}

// fitClients reports whether an interface has its socket.
func (k *caster) fitClients(ctx context.Context, name string, i kernel.Interface) bool {
	if old := k.clients[name]; old != nil && (old.Ifindex != i.Index || !i.Up) {
		_ = old.Close() // nothing is buffered
		delete(k.clients, name)
	}
	if k.clients[name] != nil || !i.Up {
		return i.Up
	}
	socket, err := (*kernel.GroupSocket)(nil), errors.New("it has no Ethernet headers")
	if i.Ethernet {
		socket, err = kernel.OpenGroupSocket(i.Index)
	}
	if err != nil {
		k.log.Error("cannot serve multicast on an interface", "interface", name, "error", err)
		return false
	}
	k.clients[name] = socket
	k.receivers.Go(func() { k.receiveFromClients(ctx, name, socket) })
	return true
}

// receiveFromClients runs until the socket is closed. It cuts super-packets here, so that the backlog holds only datagrams.
func (k *caster) receiveFromClients(ctx context.Context, name string, socket *kernel.GroupSocket) {
	warned := false
	lost := func(why error) {
		if !warned {
			warned = true
			k.log.Warn("a multicast super-packet is lost; `meshflow multicast` counts further ones", "interface", name, "reason", why,
				"remedy", "switch off rx-gro-list and rx-udp-gro-forwarding on the port, or tx-udp-segmentation at a virtual sender")
		}
		k.arrive(ctx, func() { k.edge.Counters.Unsegmented++ })
	}
	socket.Receive(func(p kernel.GroupPacket) {
		offload := multicast.Offload{ChecksumStart: p.ChecksumStart, ChecksumOffset: p.ChecksumOffset, SegmentSize: p.SegmentSize}
		packets := offload.Complete(p.Data)
		if len(packets) == 0 {
			lost(errors.New("its segments are not plain UDP datagrams to a group"))
		}
		for _, packet := range packets {
			k.arrive(ctx, func() { k.edge.FromClient(name, packet, time.Now()) })
		}
	}, lost)
}

func (k *caster) fitRouters(ctx context.Context) {
	for main, old := range k.routers {
		if k.family(main).main != main {
			_ = old.Close() // nothing is buffered
			delete(k.routers, main)
		}
	}
	for _, f := range k.families {
		if k.routers[f.main] != nil {
			continue
		}
		socket, err := kernel.OpenCopySocket(netip.AddrPortFrom(f.main, of.MulticastPort))
		if err != nil {
			k.log.Error("cannot exchange multicast with other routers", "error", err)
			continue
		}
		k.routers[f.main] = socket
		k.receivers.Go(func() {
			socket.Receive(func(from netip.Addr, ifindex int, datagram []byte) {
				k.arrive(ctx, func() {
					at := slices.IndexFunc(k.config.Mesh, func(name string) bool { return k.interfaces[name].Index == ifindex })
					if at >= 0 {
						k.edge.FromMesh(from, k.config.Mesh[at], datagram, time.Now())
					}
				})
			})
		})
	}
}

var errNoWay = errors.New("there is no way there")

func (k *caster) ToClients(name string, group netip.Addr, packet []byte) error {
	if k.clients[name] == nil {
		return errNoWay
	}
	return k.clients[name].Send(group, packet)
}

// ToRouter lets no copy follow the default route out of the mesh.
func (k *caster) ToRouter(router netip.Addr, tos uint8, datagram []byte) error {
	f := k.family(router)
	if _, routed := f.routeTo(router); !routed || k.routers[f.main] == nil {
		return errNoWay
	}
	return k.routers[f.main].Send(router, tos, datagram)
}

func (k *caster) ToTree(tree netip.Addr, tos uint8, datagram []byte) error {
	return k.trees.send(tree, tos, datagram)
}

// report names no room and no branch unless the router can replicate. A controller of any version then takes it off all trees.
func (k *caster) report(ctx context.Context, canReplicate bool) (*of.MeshMulticast, error) {
	m := &of.MeshMulticast{HasClients: len(k.config.Multicast) > 0}
	return m, k.call(ctx, func() {
		m.Joined, m.Sent = k.edge.Report()
		if k.forwards && canReplicate {
			m.Room, m.Branches = k.trees.report()
		}
	})
}

// status serves `meshflow multicast`.
func (k *caster) status(ctx context.Context, ports []neighborPort) (api.Multicast, error) {
	s := api.Multicast{Interfaces: append([]string{}, k.config.Multicast...), Trees: []api.Branch{}}
	err := k.call(ctx, func() {
		s.Groups, s.Counters = k.edge.Groups(), k.edge.Counters
		s.FilteredBy = k.edge.LastRefusal
		_, branches := k.trees.report()
		for _, b := range branches {
			one := api.Branch{Tree: b.Tree, Delivers: b.Delivers, Neighbors: []netip.Addr{}}
			for _, port := range ports {
				if slices.Contains(b.Ports, uint16(port.Number)) {
					one.Neighbors = append(one.Neighbors, port.neighbor)
				}
			}
			s.Trees = append(s.Trees, one)
		}
	})
	return s, err
}

func (r *reporter) SetMulticast(m *of.MeshMulticastPlan) { r.caster.plans.post(m) }
