package edge

import (
	"math"
	"net/netip"
	"time"

	of "meshflow/openflow"
)

const (
	maxSenders    = 1024 // pairs of a host and a group
	senderTimeout = time.Minute
	// burst is for how long a group may save up its rate. A video's key frame comes at once.
	burst, leastBurstBytes = 500 * time.Millisecond, 16 << 10
	// A new stream's first packets wait for the controller to name its receivers.
	maxHeldBytes, holdTime = 32 << 10, time.Second
)

// A stream is what this router's clients send to one group.
type stream struct {
	senders  map[netip.Addr]time.Time
	began    time.Time
	held     []packet
	heldSize int

	credit   float64 // bytes
	credited time.Time
	bytes    int     // since the last tick
	kbps     float64 // rises at once, and falls slowly
	reported uint32
}

// admit notes a packet's sender, and reports whether the rules let it pass.
func (e *Edge) admit(p packet, now time.Time) bool {
	group, s := p.Destination, e.streams[p.Destination]
	if s == nil || s.senders[p.Source].IsZero() {
		if !e.hasRoom(group, e.senders, maxSenders) || s == nil && !e.hasRoom(group, len(e.streams), of.MaxSentGroups) {
			e.Counters.OverLimit++
			return false
		} else if s == nil {
			s = &stream{senders: map[netip.Addr]time.Time{}, began: now}
		}
		e.streams[group] = s
		e.senders++
		e.changed = true
	}
	s.senders[p.Source] = now
	bytesPerSecond := float64(e.rate(group)) * 1000 / 8
	if bytesPerSecond == 0 {
		return false
	}
	s.credit = min(s.credit+now.Sub(s.credited).Seconds()*bytesPerSecond, max(burst.Seconds()*bytesPerSecond, leastBurstBytes))
	s.credited = now
	if s.credit < float64(len(p.bytes)) {
		e.Counters.OverRate++
		return false
	}
	s.credit -= float64(len(p.bytes))
	s.bytes += len(p.bytes) + overhead(group)
	e.Counters.Entered++
	return true
}

func (e *Edge) dispatch(p packet, now time.Time) {
	s := e.streams[p.Destination]
	if a := e.receivers[p.Destination]; a != nil {
		e.send(a, p, now)
	} else if s.heldSize+len(p.bytes) <= maxHeldBytes && now.Sub(s.began) < holdTime {
		s.held, s.heldSize = append(s.held, p), s.heldSize+len(p.bytes)
	}
}

func (e *Edge) release(now time.Time) {
	for group, s := range e.streams {
		if a := e.receivers[group]; a != nil {
			for _, p := range s.held {
				e.send(a, p, now)
			}
			s.held, s.heldSize = nil, 0
		}
	}
}

func (e *Edge) tickStreams(now time.Time) {
	const decay, leastChange, floorKbps = 0.9, 0.25, 16
	for group, s := range e.streams {
		for host, heard := range s.senders {
			if now.Sub(heard) > senderTimeout {
				delete(s.senders, host)
				e.senders--
				e.changed = true
			}
		}
		if len(s.senders) == 0 {
			delete(e.streams, group)
		}
		if now.Sub(s.began) >= holdTime {
			s.held, s.heldSize = nil, 0
		}
		period := max(now.Sub(e.lastTick), TickInterval)
		s.kbps = max(decay*s.kbps, float64(s.bytes)*8/1000/period.Seconds())
		s.bytes = 0
		if was := float64(s.reported); math.Abs(s.kbps-was) > max(leastChange*was, floorKbps) {
			s.reported, e.changed = uint32(s.kbps), true
		}
	}
}
