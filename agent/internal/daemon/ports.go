package daemon

import (
	"slices"
	"time"

	"meshflow/agent/internal/kernel"
	"meshflow/flowtable"
	"meshflow/olsr"
	"meshflow/olsr/wire"
	of "meshflow/openflow"
)

func (p *plane) peer(l olsr.Link) kernel.Peer {
	return kernel.Peer{Ifindex: p.interfaces[l.Interface].Index, Addr: l.Remote}
}

// fitPorts reports whether every symmetric link has its port.
func (p *plane) fitPorts(askKernel bool) (complete bool) {
	links := slices.DeleteFunc(slices.Clone(p.links), func(l olsr.Link) bool { return !p.interfaces[l.Interface].Ethernet })
	var known map[kernel.Peer]kernel.Neighbor
	if askKernel || slices.ContainsFunc(links, func(l olsr.Link) bool { return p.macs[p.peer(l)] == [6]byte{} }) {
		var err error
		if known, err = kernel.Neighbors(); err != nil {
			p.log.Warn("cannot read the neighbour table", "error", err)
		}
	}
	macs := map[kernel.Peer][6]byte{}
	reported := map[kernel.Peer][6]byte{} // of lost links too, since a new address may be why they were lost
	var sightings []sighting
	complete = true
	for _, l := range links {
		peer := p.peer(l)
		mac, ok := p.macs[peer]
		if n, fresh := known[peer]; fresh {
			mac, ok = n.MAC, true
		}
		if ok {
			reported[peer] = mac
		}
		if l.State != wire.LinkSymmetric {
			continue
		}
		if !ok {
			p.resolve(peer)
			complete = false
			continue
		}
		macs[peer], sightings = mac, append(sightings, sighting{l, mac})
	}
	p.macs = macs
	moving := p.moving.apply(p.neighbors.snapshot(), sightings, time.Now())
	p.neighbors.update(sightings, time.Now())
	p.channel.SetPorts(p.ports())
	ports := p.neighbors.snapshot()
	p.announced.Store(&ports)
	p.watchers.tell(of.ReportNeighbors, true)
	p.subjects.post(subjects{p.view, ports, reported, p.portUsage()})
	return complete && !moving
}

// announcedPorts is for any goroutine.
func (p *plane) announcedPorts() []neighborPort {
	if ports := p.announced.Load(); ports != nil {
		return *ports
	}
	return nil
}

func (p *plane) portUsage() func(port uint32) (rx, tx of.Counter) {
	if p.off != "" {
		return nil
	}
	return p.datapath.PortUsage
}

func (p *plane) resolve(peer kernel.Peer) {
	if err := peer.Resolve(); err != nil {
		p.log.Warn("cannot resolve a neighbour", "address", peer.Addr, "error", err)
	}
}

func (p *plane) ports() (ports []flowtable.Port) {
	on := func(name string, port flowtable.Port) flowtable.Port {
		i := p.interfaces[name]
		port.Ifindex, port.MAC, port.MTU, port.Up = i.Index, i.MAC, i.MTU, port.Up && i.Up
		return port
	}
	for at, name := range p.config.SwitchPorts {
		ports = append(ports, on(name, flowtable.Port{Number: uint32(at + 1), Name: name, Up: true}))
	}
	for _, n := range p.neighbors.listed() {
		ports = append(ports, on(n.Interface, flowtable.Port{Number: n.Number, Name: n.name(), PeerMAC: n.MAC, Up: n.up}))
	}
	return ports
}

// confirmBusyNeighbors does for the fast path what the kernel does for its own
// packets: it checks an old link-layer address once that is in use again.
func (p *plane) confirmBusyNeighbors() {
	if p.datapath == nil {
		return
	}
	known, _ := kernel.Neighbors() // fitPorts reports a failure
	for _, n := range p.neighbors.listed() {
		const checksThemselves = 8
		_, tx := p.datapath.PortUsage(n.Number)
		busy := tx.Packets > p.sent[n.Number]+checksThemselves
		p.sent[n.Number] = tx.Packets
		for _, addr := range n.Addresses {
			peer := kernel.Peer{Ifindex: p.interfaces[n.Interface].Index, Addr: addr}
			if entry, ok := known[peer]; busy && (!ok || entry.Stale) {
				p.resolve(peer)
			}
		}
	}
}
