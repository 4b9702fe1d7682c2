package protocol

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"meshflow/agent/internal/actor"
	"meshflow/agent/internal/config"
	"meshflow/agent/internal/interfaces"
	"meshflow/agent/internal/packetauth"
	"meshflow/agent/internal/redistribute"
	"meshflow/agent/internal/rib"
	"meshflow/agent/internal/statefile"
	"meshflow/agent/internal/uplink"
	"meshflow/internal/announce"
)

const (
	// The loop wakes at least every maxSleep, and gives a heartbeat at most every heartbeatSpacing.
	maxSleep, heartbeatSpacing = 2 * time.Second, 1500 * time.Millisecond
	// leavePeriod is how long the router still forwards after it has left, while its neighbours route around it.
	leavePeriod = 700 * time.Millisecond
)

// Inputs are what a Runner takes from other services.
type Inputs struct {
	Interfaces actor.Mailbox[interfaces.Table]
	Uplinks    actor.Mailbox[uplink.States]
	Imports    actor.Mailbox[redistribute.Imports] // from the kernel
	Policies   actor.Mailbox[announce.Policy]
	Failing    actor.Mailbox[[]netip.Addr] // gateways
	Keys       packetauth.Replacement      // until SetKeys
	// RefuseGateway says whether the mesh's policy lets the router be a gateway in the family of an address. It must not wait.
	RefuseGateway func(family netip.Addr, refused bool)
	Heartbeat     func() // called every few seconds while the loop runs; it must not wait
}

// A Runner runs all protocols on one goroutine, which never waits for the datapath or a controller.
type Runner struct {
	actor.Calls
	// Routes has every snapshot. Links has only those in which links or interfaces have changed.
	Routes, Links actor.Feed[Snapshot]
	// Done is closed when the runner has left the mesh or handed over.
	Done chan struct{}
	// Alerts is for link probes. Those that find it full are dropped.
	Alerts chan Alert

	in        Inputs
	config    *config.Config
	log       *slog.Logger
	instances []*instance
	sysctls   *sysctls
	inbox     chan datagram
	verdicts  chan func() // of link probes
	readers   sync.WaitGroup

	current   Snapshot
	datagrams map[linkKey]*atomic.Uint64
	uplinks   uplink.States
	imports   redistribute.Imports
	policy    Policy
	retry     <-chan time.Time // while a socket is missing
	nextSave  time.Time
}

type linkKey struct {
	iface  string
	remote netip.Addr
}

// An instance is a protocol with its sockets and its state file.
type instance struct {
	Protocol
	name    string
	sockets map[Endpoint]*socket
	labels  []Endpoint // the open ones on devices that have several
	file    *statefile.File[savedState]
	imports []rib.Import // as it was last told
}

// NewRunner takes the protocols in the order of rib.Protocol, and gives each the state that the last daemon has saved.
func NewRunner(c *config.Config, log *slog.Logger, store *statefile.Store, in Inputs, protocols ...Protocol) *Runner {
	r := &Runner{
		Calls: make(actor.Calls), Done: make(chan struct{}), Alerts: make(chan Alert, 64),
		in: in, config: c, log: log, sysctls: loadSysctls(store), inbox: make(chan datagram, 64), verdicts: make(chan func(), 16),
	}
	for _, p := range protocols {
		name, _ := p.Name()
		r.instances = append(r.instances, &instance{Protocol: p, name: name, sockets: map[Endpoint]*socket{}, file: restore(p, store)})
	}
	return r
}

// Run leaves the mesh when ctx ends, unless another daemon will take over.
func (r *Runner) Run(ctx context.Context) {
	defer r.stop(ctx)
	r.in.Uplinks.Poll(&r.uplinks)
	r.in.Interfaces.Poll(&r.current.Interfaces)
	r.in.Imports.Poll(&r.imports)
	r.in.Policies.Poll(&r.policy.Policy)
	for _, p := range r.instances {
		p.SetPolicy(r.policy, time.Now())
	}
	r.configure()
	r.reconcileInterfaces(ctx)
	var lastHeartbeat time.Time
	timer := time.NewTimer(0)
	for {
		if time.Since(lastHeartbeat) >= heartbeatSpacing {
			lastHeartbeat = time.Now()
			r.in.Heartbeat()
		}
		select {
		case <-ctx.Done():
			return
		case d := <-r.inbox:
			r.receive(d)
		case <-timer.C:
			r.Tick()
		case r.uplinks = <-r.in.Uplinks:
			r.configure()
		case r.current.Interfaces = <-r.in.Interfaces:
			r.reconcileInterfaces(ctx)
		case r.imports = <-r.in.Imports:
			r.publish(false)
		case r.policy.Policy = <-r.in.Policies:
			r.applyPolicy()
		case r.policy.Failing = <-r.in.Failing:
			r.applyPolicy()
		case <-r.retry:
			r.reconcileInterfaces(ctx)
		case f := <-r.verdicts:
			f()
		case f := <-r.Calls:
			f()
		}
		next := time.Now().Add(maxSleep)
		for _, p := range r.instances {
			next = p.AfterEvent(next)
			for _, alert := range p.Alerts() {
				actor.TrySend(r.Alerts, alert)
			}
		}
		timer.Reset(time.Until(next))
	}
}

// LiveSettings names the flags that Reconfigure applies.
func (r *Runner) LiveSettings() []string {
	names := []string{"announce", "route-prefer", "mesh-key", "mesh-auth"}
	for _, p := range r.instances {
		names = append(names, p.LiveSettings()...)
	}
	return names
}

// Reconfigure must be given the context of Run, since the sockets that it opens deliver until that ends.
func (r *Runner) Reconfigure(ctx context.Context, c *config.Config) error {
	return r.Call(ctx, func() {
		r.config = c
		r.configureKeys()
		r.configure()
		r.reconcileInterfaces(ctx)
	})
}

func (r *Runner) configure() {
	networks := r.allowedNetworks()
	for _, p := range r.instances {
		p.Configure(r.config, networks, time.Now())
	}
}

// SetVerdict takes what link probes have found. It is for any goroutine.
func (r *Runner) SetVerdict(ctx context.Context, links []Link, v Verdict) {
	r.eachLink(ctx, links, func(p Protocol, l Link) { p.SetVerdict(l, v, time.Now()) })
}

// SetWatching says whether link probes notice a stream that stops. It is for any goroutine.
func (r *Runner) SetWatching(ctx context.Context, watching bool) {
	actor.Send(ctx, r.verdicts, func() {
		for _, p := range r.instances {
			p.SetWatching(watching, time.Now())
		}
	})
}

// SetLinkMTUs takes links with their new PathMTU. It is for any goroutine.
func (r *Runner) SetLinkMTUs(ctx context.Context, links []Link) {
	r.eachLink(ctx, links, func(p Protocol, l Link) { p.SetLinkMTU(l, time.Now()) })
}

func (r *Runner) eachLink(ctx context.Context, links []Link, tell func(Protocol, Link)) {
	actor.Send(ctx, r.verdicts, func() {
		for _, p := range r.instances {
			for _, l := range links {
				tell(p, l)
			}
		}
	})
}

func (r *Runner) receive(d datagram) {
	from := d.From.Addr()
	if count := r.datagrams[linkKey{d.at.Interface, from}]; count != nil {
		count.Add(1)
	}
	if !r.authenticate(d) {
		return
	}
	err := d.protocol.Receive(d.at, from, d.Data, time.Now())
	if err == nil {
		return
	}
	faults := []error{err}
	var list interface{ Unwrap() []error }
	if errors.As(err, &list) { // each gets its own line in the log
		faults = list.Unwrap()
	}
	for _, fault := range faults {
		r.log.Warn("refused "+d.protocol.name+" input", "interface", d.at.Interface, "from", from, "error", fault)
	}
}

// Tick runs the protocols' timers and publishes what has changed. Outside Run it is only for use within Call.
func (r *Runner) Tick() {
	anyChanged := false
	for _, p := range r.instances {
		packets, changed := p.Tick(time.Now())
		r.send(p, packets)
		anyChanged = anyChanged || changed
	}
	if anyChanged {
		r.publish(false)
	}
	if time.Now().After(r.nextSave) {
		r.save()
	}
}

func (r *Runner) publish(newInterfaces bool) {
	var offers []rib.Offer
	var links []Link
	for _, p := range r.instances {
		offers = append(offers, p.Routes())
		links = append(links, p.Links()...)
	}
	r.exchangeRoutes(offers)
	r.attachCounters(links)
	newLinks := !slices.Equal(links, r.current.Links)
	formerMains := r.current.MainAddresses
	r.current.Table, r.current.Links = rib.Select(offers, r.allowedImports(r.imports.Own)), links
	if !slices.Equal(r.current.MainAddresses, formerMains) { // by which the policy knows the router
		r.configure()
		r.exchangeRoutes(offers)
	}
	r.Routes.Publish(r.current)
	r.saveWithin(saveAfterRoutes)
	if newLinks || newInterfaces {
		r.Links.Publish(r.current)
		r.saveWithin(saveAfterLinks)
	}
}

// exchangeRoutes has each protocol announce what the settings import into it, from the kernel and from the other protocol.
func (r *Runner) exchangeRoutes(offers []rib.Offer) {
	for at, p := range r.instances {
		imports, err := r.imports.Into(rib.Protocol(at), r.config, offers)
		imports = r.allowedImports(imports)
		if slices.Equal(imports, p.imports) {
			continue
		}
		if err != nil {
			r.log.Warn("cannot import all routes into "+p.name, "error", err)
		}
		p.imports = imports
		p.SetImports(imports, time.Now())
	}
}

func (r *Runner) attachCounters(links []Link) {
	old := r.datagrams
	r.datagrams = make(map[linkKey]*atomic.Uint64, len(links))
	for i, l := range links {
		key := linkKey{l.Interface, l.Remote}
		r.datagrams[key] = cmp.Or(old[key], new(atomic.Uint64))
		links[i].Datagrams = r.datagrams[key]
	}
}

func (r *Runner) stop(ctx context.Context) {
	if actor.HandingOver(ctx) {
		r.save()
	} else {
		r.leave()
	}
	for _, p := range r.instances {
		for e := range p.sockets {
			r.close(p, e)
		}
	}
	r.readers.Wait()
	close(r.Done)
}

func (r *Runner) leave() {
	hasLinks := false
	for _, p := range r.instances {
		r.send(p, p.Leave(time.Now()))
		p.file.Remove()
		hasLinks = hasLinks || len(p.Links()) > 0
	}
	if hasLinks {
		time.Sleep(leavePeriod)
	}
	if err := r.sysctls.restore(); err != nil {
		r.log.Error("cannot restore the sysctls", "error", err)
	}
}
