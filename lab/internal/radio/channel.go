// Package radio models one shared channel: links, the airtime of each frame, and
// contention by carrier sense. It does no I/O and reads no clock.
//
// A frame waits while its sender or its receiver senses another transmission.
// There are no collisions, and no backoff beyond a fixed overhead.
package radio

import (
	"math/rand/v2"
	"slices"
	"time"

	"meshflow/internal/pqueue"
)

const (
	// Broadcast as a receiver means all stations in range.
	Broadcast = -1
	// Overhead is the airtime of a frame's preamble, backoff and acknowledgement.
	Overhead = 100 * time.Microsecond
	// Attempts is how often 802.11 sends a unicast frame before it gives up. Broadcasts go once.
	Attempts = 7
	// A station between two that alternate would never find the channel idle. After this wait, they defer to it.
	starvationLimit = 10 * time.Millisecond
)

// A Link is one direction between two stations in range of each other.
type Link struct {
	To       int
	Kbps     float64
	Delivery float64 // the share of transmissions that arrive
	Delay    time.Duration
	// NoRetries makes a unicast frame as easy to lose as a broadcast.
	NoRetries bool
}

// A Frame is what a station sends.
type Frame struct {
	To int
	// Only a fair queue heeds these. Flows take turns, and urgent frames go first, as those of Wi-Fi's voice class do.
	Flow   uint64
	Urgent bool
	Data   []byte
}

type station struct {
	queue
	links   []Link
	slowest float64 // kbit/s, for broadcasts and for receivers out of reach

	frame    *Frame // on the air, or next
	attempts int
	arrived  bool
	since    time.Duration // when it began to wait
	sensed   int           // transmissions under way, its own included
	defersIn uint64        // the round of contention in which it defers to a starved station
}

// Channel is the shared medium. Time is counted from any start, and never goes back.
type Channel struct {
	// Dropped counts the frames that found their sender's queue full.
	Dropped uint64
	// Fair gives the stations fair queues, in the place of FIFOs.
	Fair bool

	stations    []station
	waiting     []int // longest first
	events      pqueue.Queue[event]
	contentions uint64
	random      *rand.Rand
	deliver     func(station int, data []byte)
}

// NewChannel returns a channel whose stations have no links yet.
func NewChannel(stations int, seed uint64, deliver func(station int, data []byte)) *Channel {
	return &Channel{stations: make([]station, stations), random: rand.New(rand.NewPCG(seed, 0)), deliver: deliver}
}

// SetLinks replaces the links from each station, and keeps the slices.
func (c *Channel) SetLinks(links [][]Link) {
	for i := range c.stations {
		s := &c.stations[i]
		s.links = links[i]
		for at, l := range s.links {
			if at == 0 || l.Kbps < s.slowest {
				s.slowest = l.Kbps
			}
		}
	}
}

func (s *station) linkTo(other int) (Link, bool) {
	if at := slices.IndexFunc(s.links, func(l Link) bool { return l.To == other }); at >= 0 {
		return s.links[at], true
	}
	return Link{Kbps: s.slowest}, false
}

// Airtime is how long one transmission of a frame takes.
func Airtime(bytes int, kbps float64) time.Duration {
	return Overhead + time.Duration(float64(8*bytes)/kbps*float64(time.Millisecond))
}

// Send queues a frame.
func (c *Channel) Send(now time.Duration, from int, f Frame) {
	c.Advance(now)
	s := &c.stations[from]
	if len(s.links) == 0 {
		return
	}
	push := s.pushTail
	if c.Fair {
		push = s.pushFair
	}
	if !push(&f) {
		c.Dropped++
	}
	if s.frame == nil {
		c.joinContention(now, from)
		c.contend(now)
	}
}

// Next returns when Advance has work, if ever.
func (c *Channel) Next() (time.Duration, bool) {
	if c.events.Len() == 0 {
		return 0, false
	}
	return c.events.Items[0].at, true
}

// Advance processes the events that are due. Each takes effect at its own time, so a late call wastes no airtime.
func (c *Channel) Advance(now time.Duration) {
	for c.events.Len() > 0 && c.events.Items[0].at <= now {
		e := c.events.Pop()
		if e.arrival != nil {
			c.deliver(e.station, e.arrival)
		} else {
			c.finish(e)
		}
	}
}

func (c *Channel) joinContention(now time.Duration, from int) {
	s := &c.stations[from]
	if s.frame == nil {
		s.frame = s.pop()
		s.attempts, s.arrived = 0, false
	}
	if s.frame != nil {
		s.since = now
		c.waiting = append(c.waiting, from)
	}
}

// contend starts every waiting frame whose sender and receiver sense an idle channel.
func (c *Channel) contend(now time.Duration) {
	c.contentions++
	c.waiting = slices.DeleteFunc(c.waiting, func(from int) bool {
		s := &c.stations[from]
		receiver := s
		link, reaches := s.linkTo(s.frame.To)
		if reaches {
			receiver = &c.stations[link.To]
		}
		switch {
		case s.defersIn == c.contentions:
		case s.sensed == 0 && receiver.sensed == 0:
			c.occupy(from, s.links, 1)
			c.events.Push(event{at: now + Airtime(len(s.frame.Data), link.Kbps), station: from, inRange: s.links})
			return true
		case now-s.since > starvationLimit:
			for _, end := range [...]*station{s, receiver} {
				for _, l := range end.links {
					c.stations[l.To].defersIn = c.contentions
				}
			}
		}
		return false
	})
}

func (c *Channel) occupy(from int, inRange []Link, change int) {
	c.stations[from].sensed += change
	for _, l := range inRange {
		c.stations[l.To].sensed += change
	}
}

// finish ends a transmission. A unicast frame is sent again until its acknowledgement gets through as well.
func (c *Channel) finish(e event) {
	s := &c.stations[e.station]
	c.occupy(e.station, e.inRange, -1)
	s.attempts++
	link, _ := s.linkTo(s.frame.To)
	done := s.frame.To == Broadcast || s.attempts == Attempts || link.NoRetries
	for _, l := range e.inRange {
		if s.frame.To != Broadcast && s.frame.To != l.To || c.random.Float64() >= l.Delivery {
			continue
		}
		if !s.arrived {
			c.events.Push(event{at: e.at + l.Delay, station: l.To, arrival: s.frame.Data})
		}
		if s.frame.To != Broadcast {
			back, _ := c.stations[l.To].linkTo(e.station)
			s.arrived = true
			done = done || c.random.Float64() < back.Delivery
		}
	}
	if done {
		s.frame = nil
	}
	c.joinContention(e.at, e.station)
	c.contend(e.at)
}

// An event is the arrival of a frame at a station, or else the end of its transmission.
type event struct {
	at      time.Duration
	station int
	arrival []byte
	inRange []Link
}

func (e event) Before(other event) bool { return e.at < other.at }
