package daemon

import (
	"math"
	"time"

	"meshflow/agent/internal/kernel"
	of "meshflow/openflow"
)

// trafficPoll is how soon the prober notices that a link has come into use.
const trafficPoll = 500 * time.Millisecond

func (p *prober) pollTraffic(now time.Time) {
	usage := p.subjectsNow.usage
	var busy map[int]bool
	if usage == nil {
		busy = p.busyInterfaces()
	}
	for port, s := range p.probed {
		if usage != nil {
			s.Carried(s.carried(usage(port)), trafficPoll, now)
		} else if busy[s.ifindex] {
			s.Carried(math.MaxInt32, trafficPoll, now)
		}
	}
	p.lastPoll = now
}

// carried also counts what arrives, beyond what OLSR explains: the sender may be an olsrd, which does not probe.
func (s *probed) carried(rx, tx of.Counter) uint64 {
	const packetsOfOLSR = 10 // in a poll
	received, sent := rx.Packets-min(rx.Packets, s.received), tx.Packets-min(tx.Packets, s.sent)
	if s.received, s.sent = rx.Packets, tx.Packets; received <= packetsOfOLSR {
		return sent
	}
	return max(received, sent)
}

// busyInterfaces serves where no datapath counts for each neighbour. An
// interface is busy if it sends more than OLSR and the neighbours' probes explain.
func (p *prober) busyInterfaces() map[int]bool {
	const bytesPerNeighbor, bytesOfOLSR = 1200, 1500 // in a poll
	explained := map[int]uint64{}
	for _, s := range p.probed {
		explained[s.ifindex] += bytesPerNeighbor
	}
	busy, before := map[int]bool{}, p.otherBytes
	p.otherBytes = map[int]uint64{}
	for ifindex, bytes := range explained {
		p.otherBytes[ifindex] = kernel.BytesSent(ifindex) - p.probeBytes[ifindex]
		busy[ifindex] = int64(p.otherBytes[ifindex]-before[ifindex]) > int64(bytes+bytesOfOLSR)
	}
	return busy
}
