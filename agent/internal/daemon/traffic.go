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
	var shares map[int]uint64
	if usage == nil {
		busy, shares = p.busyInterfaces()
	}
	for port, s := range p.probed {
		if usage != nil {
			rx, tx := usage(port)
			s.Carried(s.carried(rx, tx), trafficPoll, now)
			p.mtu.carried(port, tx.Bytes-min(tx.Bytes, s.sentBytes))
			s.sentBytes = tx.Bytes
			continue
		}
		if busy[s.ifindex] {
			s.Carried(math.MaxInt32, trafficPoll, now)
		}
		p.mtu.carried(port, shares[s.ifindex])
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
// It also returns an equal share for each neighbour of the bytes that an interface has sent.
func (p *prober) busyInterfaces() (busy map[int]bool, shares map[int]uint64) {
	const bytesPerNeighbor, bytesOfOLSR = 1200, 1500 // in a poll
	neighbors := map[int]int64{}
	for _, s := range p.probed {
		neighbors[s.ifindex]++
	}
	busy, shares = map[int]bool{}, map[int]uint64{}
	before := p.otherBytes
	p.otherBytes = map[int]uint64{}
	for ifindex, count := range neighbors {
		p.otherBytes[ifindex] = kernel.BytesSent(ifindex) - p.probeBytes[ifindex]
		sent := int64(p.otherBytes[ifindex] - before[ifindex])
		busy[ifindex] = sent > count*bytesPerNeighbor+bytesOfOLSR
		shares[ifindex] = uint64(max(sent, 0) / count)
	}
	return busy, shares
}
