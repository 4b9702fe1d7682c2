package daemon

import (
	"context"
	"log/slog"
	"net/netip"
	"sync/atomic"
	"time"

	"meshflow/agent/internal/api"
	"meshflow/agent/internal/config"
	"meshflow/agent/internal/kernel"
	"meshflow/agent/internal/transit"
	"meshflow/bpf"
	"meshflow/ctrlclient"
	"meshflow/olsr"
)

// A view is what the mesh sees. Nothing in it changes once posted.
type view struct {
	interfaces map[string]kernel.Interface
	links      []olsr.Link
}

// plane keeps the datapath on its interfaces, and the switch's ports equal to OLSR's links.
type plane struct {
	calls
	config          *config.Config
	log             *slog.Logger
	datapath        *bpf.Datapath
	channel         *ctrlclient.Switch
	views           mailbox[view]
	recheck         mailbox[struct{}]
	steering        mailbox[struct{}] // flows have begun to name neighbour ports
	failure         mailbox[error]
	subjects        mailbox[subjects] // the prober's
	beats           mailbox[struct{}]
	lastBeat        time.Time // the mesh's alone
	watchers        *watchers
	announced       atomic.Pointer[[]neighborPort] // those that the switch has
	unwraps         atomic.Bool                    // every mesh interface has its hook, so tunnels can end here
	replicates      atomic.Bool                    // transit is fast, so multicast trees can pass
	routesDisturbed atomic.Bool                    // the steering routes may be gone

	view
	off            string // why there is no datapath, or ""
	hooks          map[string]*hook
	local          []netip.Addr // the router's addresses
	checker        transit.Checker
	mayMark        bool   // flows steer, and the kernel can follow them by marks
	markReader     string // flows steer, and this rule of the firewall forbids marks
	steeringRoutes kernel.MarkRoutes
	modes          *modes
	macs           map[kernel.Peer][6]byte // outlasts the kernel's entries, which lapse when idle
	neighbors      *neighborPorts
	moving         macChanges
	sent           map[uint32]uint64 // by each port, at the last review

	pinDir      string // "" without bpffs
	inherited   bool   // an earlier daemon has left its datapath
	serving     bool   // our programs have taken its place
	leftForGood bool   // no successor will want them
}

func newPlane(c *config.Config, log *slog.Logger) *plane {
	return &plane{
		calls: make(calls), config: c, log: log, watchers: new(watchers),
		views: newMailbox[view](), recheck: newMailbox[struct{}](), failure: newMailbox[error](), beats: newMailbox[struct{}](),
		hooks: map[string]*hook{}, sent: map[uint32]uint64{}, neighbors: loadNeighborPorts(api.Path(c.Instance, ".state"), log),
		modes:    loadModes(api.Path(c.Instance, ".modes"), log),
		steering: newMailbox[struct{}](), steeringRoutes: kernel.MarkRoutes{Base: bpf.SteeringMark, Protocol: c.RouteProtocol},
	}
}

func (p *plane) run(ctx context.Context) {
	defer p.leave(ctx)
	select {
	case <-ctx.Done():
		return
	case v := <-p.views:
		p.see(v)
	}
	review := time.NewTicker(30 * time.Second)
	defer review.Stop()
	patience := time.After(portPatience)
	var callers calls // none before the hooks are in place
	var retry, checks <-chan time.Time
	fit := func(askKernel bool) {
		if retry = nil; !p.fitPorts(askKernel) {
			retry = time.After(time.Second)
		}
		if !p.serving && (patience == nil || p.mayTakeOver()) {
			p.takeOver()
			callers = p.calls
			if p.off == "" {
				checks = time.Tick(checkInterval)
			}
		}
	}
	for fit(true); ; {
		select {
		case <-ctx.Done():
			return
		case f := <-callers:
			f()
		case <-p.beats:
			p.renewLease()
			p.mendHooks()
		case <-p.steering:
			p.checkTransit()
		case <-checks:
			p.checkHooks()
		case v := <-p.views:
			p.see(v)
			fit(false)
		case err := <-p.failure:
			p.log.Error("the datapath failed: the kernel alone routes, and flows have no effect", "error", err)
			p.off = "the datapath failed: " + err.Error()
			p.fitHooks()
		case <-review.C:
			p.confirmBusyNeighbors()
			fit(true)
		case <-p.recheck:
			fit(true)
		case <-retry:
			fit(true)
		case <-patience:
			patience = nil
			fit(true)
		}
	}
}

func (p *plane) see(v view) {
	p.view = v
	p.local = localAddresses(p.interfaces)
	p.channel.SetLocal(p.local)
	if p.serving {
		p.fitHooks()
	}
}
