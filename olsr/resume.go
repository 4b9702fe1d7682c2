package olsr

import (
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"time"

	"meshflow/olsr/internal/timer"
	"meshflow/olsr/wire"
)

const savedVersion = 1

// saved is what a successor needs to carry on unnoticed. What neighbours and
// other routers have said is kept in the form in which they would say it again.
type saved struct {
	Version    int               `json:"version"`
	Main       netip.Addr        `json:"main"`
	Metric     string            `json:"metric"`
	MessageSeq uint16            `json:"message_seq"`
	ANSN       uint16            `json:"ansn"`
	PacketSeqs map[string]uint16 `json:"packet_seqs"`
	Links      []savedLink       `json:"links"`
	Gateways   []savedGateway    `json:"gateways"`
	Summary    [][]byte          `json:"summary"` // OLSR packets
}

type savedLink struct {
	Interface string     `json:"interface"`
	Remote    netip.Addr `json:"remote"`
	Heard     uint16     `json:"heard"` // of Sent packets
	Sent      uint16     `json:"sent"`
	Hello     []byte     `json:"hello"` // an OLSR packet
	NarrowMTU int        `json:"narrow_mtu,omitempty"`
}

type savedGateway struct {
	Prefix     netip.Prefix `json:"prefix"`
	Originator netip.Addr   `json:"originator"`
}

// Save returns the router's state for Resume, as JSON.
func (r *Router) Save(now time.Time) []byte {
	r.setTime(now)
	s := saved{Version: savedVersion, Main: r.main, Metric: string(r.config.Metric), MessageSeq: r.messageSeq, ANSN: r.ansn, PacketSeqs: map[string]uint16{}}
	for _, i := range r.interfaces {
		s.PacketSeqs[i.Name] = i.packetSeq
	}
	for _, l := range r.links {
		if l.state == wire.LinkSymmetric {
			heard, sent := l.estimator.totals(r.now)
			hello := wire.Packet{Messages: []wire.Message{r.lastHello(l)}}.Append(nil)
			s.Links = append(s.Links, savedLink{
				Interface: l.iface.Name, Remote: l.remote, Hello: hello, NarrowMTU: l.mtu,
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
	for piece := range fill(r.summary(), packetSize) {
		s.Summary = append(s.Summary, wire.Packet{Messages: piece}.Append(nil))
	}
	text, _ := json.Marshal(s) // none of these types can fail
	return text
}

// lastHello rebuilds what the neighbour says on a symmetric link.
func (r *Router) lastHello(l *link) wire.Message {
	n := l.neighbor
	listed := func(a netip.Addr, q quality) wire.Link {
		return wire.Link{Entry: wire.Entry{Addr: a, Quality: r.config.Metric.encode(q)}, Type: wire.LinkSymmetric, Neighbor: wire.NeighborSymmetric}
	}
	hello := wire.Hello{Interval: wire.TimeOf(l.helloInterval), Willingness: n.willingness}
	if hello.Links = []wire.Link{listed(l.iface.Addr, quality{in: l.measured.out})}; n.selectorUntil > r.now {
		hello.Links[0].Neighbor = wire.NeighborMPR
	}
	for _, a := range slices.SortedFunc(maps.Keys(n.twoHop), netip.Addr.Compare) {
		hello.Links = append(hello.Links, listed(a, n.twoHop[a].quality))
	}
	return wire.Message{Type: r.helloType(), Validity: wire.TimeOf(l.symmetricUntil - r.now), Originator: n.main, Body: hello.Encode(r.helloType())}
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
	// These leaps pass all numbers used since the save, yet olsrd takes them for no
	// restart. That of the packets is too long for anyone to count it as loss.
	const messageLeap, ansnLeap, packetLeap = 2048, 128, 4096
	r.messageSeq, r.ansn = s.MessageSeq+messageLeap, s.ANSN+ansnLeap
	for _, i := range r.interfaces {
		if seq, ok := s.PacketSeqs[i.Name]; ok {
			i.packetSeq = seq + packetLeap
		}
	}
	const longestAbsence = 2 * time.Minute
	if age > longestAbsence {
		return nil
	}
	r.tcRound = openingRounds // the mesh knows this router already
	for _, l := range s.Links {
		err = errors.Join(err, r.resumeLink(l))
	}
	for _, data := range s.Summary {
		err = errors.Join(err, r.resumeDatabase(data, age))
	}
	r.routes = nil
	for _, g := range s.Gateways {
		r.routes = append(r.routes, Route{Prefix: g.Prefix, Originator: g.Originator})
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
	l.mtu = max(s.NarrowMTU, 0)
	r.updatePacketSizes()
	return r.receiveHello(in, s.Remote, &packet.Messages[0])
}

func (r *Router) resumeDatabase(data []byte, age time.Duration) error {
	packet, err := wire.Parse(data, r.addrSize())
	for _, m := range packet.Messages {
		if left := m.Validity.Duration() - age; left > 0 {
			m.Validity = timer.RemainingValidity(left)
			if _, refusal := r.absorbHearsay(&m); !errors.Is(refusal, errFiltered) {
				err = errors.Join(err, refusal)
			}
		}
	}
	return err
}
