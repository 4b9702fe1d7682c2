package daemon

import (
	"math"
	"time"

	"meshflow/agent/internal/kernel"
)

// trafficPoll is how soon the prober notices that a link has come into use.
const trafficPoll = 500 * time.Millisecond

func (p *prober) pollTraffic(now time.Time) {
	sent := p.subjectsNow.sent
	var busy map[int]bool
	if sent == nil {
		busy = p.busyInterfaces()
	}
	for port, s := range p.probed {
		if sent != nil {
			packets := sent(port)
			s.Carried(packets-min(packets, s.packets), trafficPoll, now)
			s.packets = packets
		} else if busy[s.ifindex] {
			s.Carried(math.MaxInt32, trafficPoll, now)
		}
	}
	p.lastPoll = now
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
