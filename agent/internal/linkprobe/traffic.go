package linkprobe

import (
	"time"

	"meshflow/agent/internal/kernel"
	"meshflow/internal/echo"
)

// This file tells the sessions what their links have carried.

// interfacePoll is how often an interface's counters are read, where there are none for each neighbour.
const interfacePoll = 500 * time.Millisecond

// count returns the totals of a session's link.
func (p *Prober) count(port uint32, s *session, now time.Time) echo.Counters {
	if !p.in.Counters.Running() {
		if now.Sub(p.lastPoll) >= interfacePoll {
			p.pollInterfaces(now)
		}
		if s.busy {
			s.counted.Sent++
		}
		s.counted.Received, s.counted.Routing = s.datagrams(), s.datagrams()
		return s.counted
	}
	rx, tx := p.in.Counters.PortUsage(port)
	s.uncounted += tx.Bytes - min(tx.Bytes, s.sentBytes)
	s.sentBytes = tx.Bytes
	s.counted = echo.Counters{Received: rx.Packets, Sent: tx.Packets, Bytes: rx.Bytes + tx.Bytes, Routing: s.datagrams()}
	return s.counted
}

// datagrams returns how many the protocols have read from the neighbour.
func (s *session) datagrams() (total uint64) {
	for _, l := range s.probed() {
		if l.Datagrams != nil {
			total += l.Datagrams.Load()
		}
	}
	return total
}

// pollInterfaces serves where no datapath counts for each neighbour. An interface is busy if it sends
// more than OLSR and the neighbours' probes explain. Each neighbour has an equal share of its bytes.
func (p *Prober) pollInterfaces(now time.Time) {
	const bytesPerNeighbor, bytesOfOLSR = 1200, 1500 // in a poll
	p.lastPoll = now
	byInterface := map[int][]*session{}
	for _, s := range p.sessions {
		byInterface[s.Ifindex] = append(byInterface[s.Ifindex], s)
	}
	before := p.otherBytes
	p.otherBytes = map[int]uint64{}
	for ifindex, sessions := range byInterface {
		p.otherBytes[ifindex] = kernel.Statistics(ifindex).TxBytes - p.probeBytes[ifindex]
		sent := max(int64(p.otherBytes[ifindex]-before[ifindex]), 0)
		neighbors := int64(len(sessions))
		for _, s := range sessions {
			s.busy = sent > neighbors*bytesPerNeighbor+bytesOfOLSR
			s.counted.Bytes += uint64(sent / neighbors)
			s.uncounted += uint64(sent / neighbors)
		}
	}
}
