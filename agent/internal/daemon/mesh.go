package daemon

import (
	"context"
	"log/slog"
	"maps"
	"net/netip"
	"slices"
	"sync"
	"time"

	"meshflow/agent/internal/api"
	"meshflow/agent/internal/config"
	"meshflow/agent/internal/kernel"
	"meshflow/agent/internal/statefile"
	"meshflow/olsr"
)

// rescanInterval is how often what failed is tried again, should no event come.
const rescanInterval = 10 * time.Second

// mesh runs OLSR. Its goroutine never waits for the datapath or a controller.
type mesh struct {
	calls
	config   *config.Config
	log      *slog.Logger
	routes   *routeWriter
	plane    *plane
	prober   *prober
	rescan   mailbox[struct{}]
	uplinks  mailbox[uplinks]
	watchers *watchers
	control  mailbox[bool]           // whether a controller is in charge
	routed   mailbox[[][]olsr.Route] // the discovery's
	outlooks []mailbox[outlook]      // the exit keeper's and the caster's
	// listeners get the flooded messages that OLSR passes up, on the mesh's goroutine. All are added before that starts.
	listeners []func(*speaker, olsr.Overheard)

	inbox   chan datagram
	helpers sync.WaitGroup // the prober, and the sockets' readers

	speakers   []*speaker
	interfaces map[string]kernel.Interface
	missing    map[string]bool
	sysctls    kernel.Sysctls
	incomplete bool // the last scan left something to try again
	scans      uint64
	published  []olsr.Link
	uplinksNow uplinks
	controlled bool // and the router is controller-only

	savedPath string
	inherited savedOLSR
	nextSave  time.Time
}

// uplinks says in which families the router must not offer itself as a gateway.
type uplinks struct{ down4, down6 bool }

type datagram struct {
	to    *speaker
	iface string
	from  netip.Addr
	data  []byte
}

func newMesh(c *config.Config, log *slog.Logger, routes *routeWriter, p *plane) *mesh {
	m := &mesh{
		calls: make(calls), config: c, log: log, routes: routes, plane: p,
		rescan: newMailbox[struct{}](), inbox: make(chan datagram, 64), missing: map[string]bool{},
		prober: newProber(log), watchers: p.watchers, control: newMailbox[bool](), uplinks: newMailbox[uplinks](), savedPath: api.Path(c.Instance, ".olsr"),
	}
	p.subjects = m.prober.subjects
	for _, family := range slices.Sorted(slices.Values(c.Families)) {
		m.speakers = append(m.speakers, &speaker{mesh: m, family: family, sockets: map[string]*socket{}})
	}
	return m
}

func (m *mesh) run(ctx context.Context) {
	defer m.stop(ctx)
	m.start(ctx)
	timer := time.NewTimer(0)
	var retry <-chan time.Time
	for {
		m.plane.heartbeat()
		if m.incomplete && retry == nil {
			retry = time.After(rescanInterval)
		}
		select {
		case <-ctx.Done():
			return
		case d := <-m.inbox:
			d.to.receive(d)
		case <-timer.C:
			m.tick()
		case v := <-m.prober.verdicts:
			m.judge(v)
		case links := <-m.prober.mtu.verdicts:
			m.setNarrow(links)
		case m.uplinksNow = <-m.uplinks:
			m.configure()
		case controlled := <-m.control:
			if ctx.Err() == nil { // else the connections end with the daemon, which is no loss
				m.setControlled(controlled)
			}
		case <-m.rescan:
			m.scan(ctx)
		case <-retry:
			retry = nil
			m.scan(ctx)
		case f := <-m.calls:
			f()
		}
		m.tellWatchers()
		next := time.Now().Add(heartbeatInterval)
		for _, s := range m.speakers {
			if s.router != nil && s.router.Next().Before(next) {
				next = s.router.Next()
			}
		}
		timer.Reset(time.Until(next))
	}
}

const heartbeatInterval = 2 * time.Second

func (m *mesh) start(ctx context.Context) {
	m.helpers.Go(func() { m.prober.run(ctx) })
	select {
	case m.uplinksNow = <-m.uplinks:
	default:
	}
	var err error
	if m.inherited, err = statefile.Load[savedOLSR](m.savedPath); err != nil {
		m.log.Warn("cannot use OLSR's saved state; learning the mesh afresh", "error", err)
	}
	m.configure()
	m.scan(ctx)
}

// reconfigure applies the settings that need no other sockets or hooks.
func (m *mesh) reconfigure(ctx context.Context, c *config.Config) error {
	return m.call(ctx, func() {
		m.config = c
		m.configure()
		m.rescan.post(struct{}{})
	})
}

func (m *mesh) configure() {
	m.prober.enabled.post(m.config.Probes)
	for _, s := range m.running() {
		s.configure()
	}
}

// suspect passes on a sign that a neighbour has gone. It is for any goroutine, and never waits.
func (m *mesh) suspect(ifindex int, mac [6]byte) {
	select {
	case m.prober.hints <- station{ifindex, mac}:
	default:
	}
}

func (m *mesh) judge(v verdict) {
	for _, s := range m.running() {
		for _, l := range v.links {
			s.router.SetFailed(l.Interface, l.Remote, v.failed, time.Now())
		}
	}
}

func (m *mesh) setNarrow(links []olsr.Link) {
	for _, s := range m.running() {
		for _, l := range links {
			s.router.SetNarrow(l.Interface, l.Remote, l.NarrowMTU, time.Now())
		}
	}
}

// running returns the speakers that have found an address.
func (m *mesh) running() []*speaker {
	return slices.DeleteFunc(slices.Clone(m.speakers), func(s *speaker) bool { return s.router == nil })
}

func (m *mesh) tick() {
	news := false
	for _, s := range m.running() {
		packets, changed := s.router.Tick(time.Now())
		s.send(packets)
		if changed {
			s.logConflicts()
		}
		news = news || changed
	}
	if news {
		m.publish(false)
	}
	if time.Now().After(m.nextSave) {
		m.save()
	}
}

func (m *mesh) publish(newInterfaces bool) {
	var routes [][]olsr.Route
	var links []olsr.Link
	now := outlook{interfaces: m.interfaces}
	for _, s := range m.running() {
		routes, links = append(routes, s.router.Routes()), append(links, s.router.Links()...)
		now.families = append(now.families, familyOutlook{s.router.Main(), s.router.Routes(), s.router.Gateways()})
	}
	for _, mailbox := range m.outlooks {
		mailbox.post(now)
	}
	m.routes.wanted.post(routeSet{m.interfaces, routes})
	m.routed.post(routes)
	m.saveWithin(saveAfterRoutes)
	if !newInterfaces && slices.EqualFunc(links, m.published, sameStanding) {
		return
	}
	m.published = links
	m.plane.views.post(view{m.interfaces, links})
	m.saveWithin(saveAfterLinks)
}

// sameStanding overlooks changes of quality, which matter to no port.
func sameStanding(a, b olsr.Link) bool {
	usable := (a.Cost == olsr.Unusable) == (b.Cost == olsr.Unusable)
	a.LQ, a.NLQ, a.Cost = b.LQ, b.NLQ, b.Cost
	return usable && a == b
}

// scan fits OLSR to the interfaces as they are now.
func (m *mesh) scan(ctx context.Context) {
	interfaces, err := kernel.Interfaces()
	if m.incomplete = err != nil; m.incomplete {
		m.log.Error("cannot read the interfaces; trying on", "error", err)
		return
	}
	m.interfaces = interfaces
	for _, name := range slices.Concat(m.config.Mesh, m.config.SwitchPorts) {
		_, exists := interfaces[name]
		if !exists && !m.missing[name] {
			m.log.Error("no such interface: waiting for it to appear; check its name with `ip link`", "interface", name, "present", slices.Sorted(maps.Keys(interfaces)))
		}
		m.missing[name] = !exists
	}
	for _, s := range m.speakers {
		s.fit(ctx)
	}
	m.scans++
	m.watchers.tell(describedReports, true)
	m.publish(true)
}

func (m *mesh) stop(ctx context.Context) {
	if handingOver(ctx) {
		m.save()
	} else {
		m.leave()
	}
	for _, s := range m.speakers {
		for name := range s.sockets {
			s.close(name)
		}
	}
	m.helpers.Wait()
	close(m.routes.wanted)
}

func (m *mesh) leave() {
	for _, s := range m.running() {
		s.send(s.router.Leave(time.Now()))
	}
	warnOfState(m.log, statefile.Remove(m.savedPath))
	// Neighbours need a moment to route around us. Until then we still forward.
	if slices.ContainsFunc(m.running(), func(s *speaker) bool { return len(s.router.Links()) > 0 }) {
		time.Sleep(farewellPeriod)
	}
	if err := m.sysctls.Restore(); err != nil {
		m.log.Error("cannot restore the sysctls", "error", err)
	}
}

const farewellPeriod = 700 * time.Millisecond
