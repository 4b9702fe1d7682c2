package linkprobe

import (
	"math"
	"time"

	"meshflow/agent/internal/kernel"
)

// This file tells the sessions how much their links carry, since a link in use is probed more often.

// trafficPoll is how soon the prober notices that a link has come into use.
const trafficPoll = 500 * time.Millisecond

func (p *Prober) pollTraffic(now time.Time) {
	p.lastPoll = now
	if p.in.Counters.Running() {
		p.pollPorts(now)
	} else {
		p.pollInterfaces(now)
	}
}

// pollPorts also counts what arrives, beyond what OLSR explains: the sender may be an olsrd, which does not probe.
func (p *Prober) pollPorts(now time.Time) {
	const packetsOfOLSR = 10 // in a poll
	since := func(count, before uint64) uint64 { return count - min(count, before) }
	for port, s := range p.sessions {
		rx, tx := p.in.Counters.PortUsage(port)
		packets := since(tx.Packets, s.sent)
		if received := since(rx.Packets, s.received); received > packetsOfOLSR {
			packets = max(packets, received)
		}
		s.Carried(packets, trafficPoll, now)
		s.countBytes(since(tx.Bytes, s.sentBytes))
		s.received, s.sent, s.sentBytes = rx.Packets, tx.Packets, tx.Bytes
	}
}

// pollInterfaces serves where no datapath counts for each neighbour. An interface is busy if it sends
// more than OLSR and the neighbours' probes explain. Each neighbour has an equal share of its bytes.
func (p *Prober) pollInterfaces(now time.Time) {
	const bytesPerNeighbor, bytesOfOLSR = 1200, 1500 // in a poll
	byInterface := map[int][]*session{}
	for _, s := range p.sessions {
		byInterface[s.Ifindex] = append(byInterface[s.Ifindex], s)
	}
	before := p.otherBytes
	p.otherBytes = map[int]uint64{}
	for ifindex, sessions := range byInterface {
		p.otherBytes[ifindex] = kernel.Statistics(ifindex).TxBytes - p.probeBytes[ifindex]
		sent := int64(p.otherBytes[ifindex] - before[ifindex])
		neighbors := int64(len(sessions))
		for _, s := range sessions {
			if sent > neighbors*bytesPerNeighbor+bytesOfOLSR {
				s.Carried(math.MaxInt32, trafficPoll, now)
			}
			s.countBytes(uint64(max(sent, 0) / neighbors))
		}
	}
}
