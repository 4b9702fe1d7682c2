package olsr

import (
	"encoding/json"
	"errors"
	"fmt"
	"net/netip"
	"time"

	"meshflow/olsr/internal/timer"
	"meshflow/olsr/wire"
)

const savedVersion = 1

// saved is the stored format, and shares no type with the wire or the API. It is what a restarted router needs to carry
// on unnoticed. Links and the topology database are stored as the OLSR packets that would rebuild them.
type saved struct {
	Version    int               `json:"version"`
	Main       netip.Addr        `json:"main"`
	Metric     string            `json:"metric"`
	MessageSeq uint16            `json:"message_seq"`
	ANSN       uint16            `json:"ansn"`
	PacketSeqs map[string]uint16 `json:"packet_seqs"`
	Links      []savedLink       `json:"links"`
	Gateways   []savedGateway    `json:"gateways"`
	Database   [][]byte          `json:"summary"` // OLSR packets
}

type savedLink struct {
	Interface string     `json:"interface"`
	Remote    netip.Addr `json:"remote"`
	Heard     uint16     `json:"heard"` // of Sent packets
	Sent      uint16     `json:"sent"`
	Hello     []byte     `json:"hello"` // an OLSR packet
	PathMTU   int        `json:"narrow_mtu,omitempty"`
}

type savedGateway struct {
	Prefix     netip.Prefix `json:"prefix"`
	Originator netip.Addr   `json:"originator"`
}

// Save returns the router's state for Resume, as JSON.
func (r *Router) Save(now time.Time) []byte {
	r.setTime(now)
	s := saved{Version: savedVersion, Main: r.main, Metric: string(r.config.Metric), MessageSeq: r.messageSeq, ANSN: r.ansn}
	s.PacketSeqs = map[string]uint16{}
	for _, i := range r.interfaces {
		s.PacketSeqs[i.Name] = i.packetSeq
	}
	for _, l := range r.links {
		if l.state == wire.LinkSymmetric {
			heard, sent := l.estimator.totals(r.now)
			hello := wire.Packet{Messages: []wire.Message{r.lastHello(l)}}.Append(nil)
			s.Links = append(s.Links, savedLink{
				Interface: l.iface.Name, Remote: l.remote, Hello: hello, PathMTU: l.pathMTU,
				Heard: uint16(heard * min(sent, slotLimit) / max(sent, 1)), Sent: uint16(min(sent, slotLimit)),
			})
		}
	}
	for _, route := range r.routes {
		if IsDefault(route.Prefix) {
			s.Gateways = append(s.Gateways, savedGateway{route.Prefix, route.Originator})
		}
	}
	const packetSize = 32 << 10
	for piece := range packetize(r.dumpDatabase(func(netip.Addr) bool { return true }), packetSize) {
		s.Database = append(s.Database, wire.Packet{Messages: piece}.Append(nil))
	}
	text, _ := json.Marshal(s) // none of these types can fail
	return text
}

// lastHello rebuilds the neighbour's HELLO on a symmetric link.
func (r *Router) lastHello(l *link) wire.Message {
	n := l.neighbor
	hello := wire.Hello{Interval: wire.TimeOf(l.helloInterval), Willingness: n.willingness}
	list := func(a netip.Addr, q quality) {
		entry := wire.Entry{Addr: a, Quality: r.config.Metric.encode(q)}
		hello.Links = append(hello.Links, wire.Link{Entry: entry, Type: wire.LinkSymmetric, Neighbor: wire.NeighborSymmetric})
	}
	list(l.iface.Addr, quality{in: l.measured.out})
	if n.selectorUntil > r.now {
		hello.Links[0].Neighbor = wire.NeighborMPR
	}
	for _, a := range sortedAddrs(n.twoHop) {
		list(a, n.twoHop[a].quality)
	}
	validity := wire.TimeOf(l.symmetricUntil - r.now)
	return wire.Message{Type: r.helloType(), Validity: validity, Originator: n.main, Body: hello.Encode(r.helloType())}
}

// Resume carries on from what Save returned, age ago. It is for a new router
// that has its interfaces. State of another main address or metric is ignored.
func (r *Router) Resume(state []byte, age time.Duration, now time.Time) (err error) {
	r.setTime(now)
	var s saved
	if err := json.Unmarshal(state, &s); err != nil {
		return err
	} else if s.Version != savedVersion {
		return fmt.Errorf("version %d is not %d", s.Version, savedVersion)
	} else if s.Main != r.main || Metric(s.Metric) != r.config.Metric {
		return nil
	}
	// These steps skip all numbers used since the save, yet are too small for olsrd to see a restart.
	// The step of the packets' number is too large for a neighbour to count it as loss.
	const messageStep, ansnStep, packetStep = 2048, 128, 4096
	r.messageSeq, r.ansn = s.MessageSeq+messageStep, s.ANSN+ansnStep
	for _, i := range r.interfaces {
		if seq, ok := s.PacketSeqs[i.Name]; ok {
			i.packetSeq = seq + packetStep
		}
	}
	const maxAge = 2 * time.Minute
	if age > maxAge {
		return nil
	}
	r.tcRound = startupRounds // the mesh knows this router already
	for _, l := range s.Links {
		err = errors.Join(err, r.resumeLink(l))
	}
	for _, data := range s.Database {
		err = errors.Join(err, r.resumeDatabase(data, age))
	}
	r.routes = nil
	for _, g := range s.Gateways {
		r.routes = append(r.routes, Route{Prefix: g.Prefix, Originator: g.Originator})
		r.keepGatewayFrom = r.now
	}
	r.computeRoutes()
	return err
}

func (r *Router) resumeLink(s savedLink) error {
	in := r.iface(s.Interface)
	packet, err := wire.Parse(s.Hello, r.addrSize())
	if in == nil || err != nil || len(packet.Messages) != 1 || s.Remote.BitLen() != r.main.BitLen() {
		return err
	}
	l, err := r.linkFor(in, s.Remote, packet.Messages[0].Originator)
	if err != nil {
		return err
	}
	l.estimator.resume(min(s.Heard, s.Sent), s.Sent, r.now)
	l.hysteresis = hysteresis{level: 1, established: true}
	l.pathMTU = max(s.PathMTU, 0)
	r.updatePacketSizes()
	return r.receiveHello(in, s.Remote, &packet.Messages[0])
}

func (r *Router) resumeDatabase(data []byte, age time.Duration) error {
	packet, err := wire.Parse(data, r.addrSize())
	for _, m := range packet.Messages {
		if left := m.Validity.Duration() - age; left > 0 {
			m.Validity = timer.RemainingValidity(left)
			if _, refusal := r.processSynced(&m); !errors.Is(refusal, errFiltered) {
				err = errors.Join(err, refusal)
			}
		}
	}
	return err
}
