// Package radio models one shared channel: who hears whom, for how long a frame
// holds the air, and who must wait meanwhile. It does no I/O and reads no clock.
//
// A frame waits while its sender or its receiver hears another transmission.
// There are no collisions, and no backoff beyond a fixed overhead.
package radio

import (
	"container/heap"
	"math/rand/v2"
	"slices"
	"time"
)

const (
	// Broadcast as a receiver means all who hear the sender.
	Broadcast = -1
	// Overhead is the airtime of a frame's preamble, backoff and acknowledgement.
	Overhead = 100 * time.Microsecond
	// Attempts is how often 802.11 sends a unicast frame before it gives up. Broadcasts go once.
	Attempts = 7
	// A station between two that take turns would never find the air free. After this wait, they let it go first.
	patience = 10 * time.Millisecond
)

// A Link is one direction between two stations that hear each other.
type Link struct {
	To       int
	Kbps     float64
	Delivery float64 // the share of transmissions that arrive
	Delay    time.Duration
}

// A Frame is what a station sends.
type Frame struct {
	To   int
	Flow uint64 // frames that share it share a queue
	// Urgent frames leave a station before its others, as those of Wi-Fi's voice class do.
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
	since    time.Duration // it has waited
	heard    int           // transmissions under way, its own included
	yieldsIn uint64        // the contention in which it lets another go first
}

// Channel is the air. Time is counted from any start, and never goes back.
type Channel struct {
	// Dropped counts the frames that found their sender's queue full.
	Dropped uint64

	stations    []station
	waiting     []int // longest first
	events      events
	contentions uint64
	random      *rand.Rand
	deliver     func(station int, data []byte)
}

// NewChannel returns a channel whose stations hear nobody yet.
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
	if !s.push(&f) {
		c.Dropped++
	}
	if s.frame == nil {
		c.lineUp(now, from)
		c.contend(now)
	}
}

// Next returns when Advance has work, if ever.
func (c *Channel) Next() (time.Duration, bool) {
	if len(c.events) == 0 {
		return 0, false
	}
	return c.events[0].at, true
}

// Advance lets all happen that is due. Each event takes place at its own time, so a late call wastes no air.
func (c *Channel) Advance(now time.Duration) {
	for len(c.events) > 0 && c.events[0].at <= now {
		if e := heap.Pop(&c.events).(event); e.arrival != nil {
			c.deliver(e.station, e.arrival)
		} else {
			c.finish(e)
		}
	}
}

func (c *Channel) lineUp(now time.Duration, from int) {
	s := &c.stations[from]
	if s.frame == nil {
		s.frame, s.attempts, s.arrived = s.pop(), 0, false
	}
	if s.frame != nil {
		s.since, c.waiting = now, append(c.waiting, from)
	}
}

// contend starts every waiting frame that can.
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
		case s.yieldsIn == c.contentions:
		case s.heard == 0 && receiver.heard == 0:
			c.occupy(from, s.links, 1)
			heap.Push(&c.events, event{at: now + Airtime(len(s.frame.Data), link.Kbps), station: from, hearers: s.links})
			return true
		case now-s.since > patience:
			for _, end := range [...]*station{s, receiver} {
				for _, l := range end.links {
					c.stations[l.To].yieldsIn = c.contentions
				}
			}
		}
		return false
	})
}

func (c *Channel) occupy(from int, hearers []Link, change int) {
	c.stations[from].heard += change
	for _, l := range hearers {
		c.stations[l.To].heard += change
	}
}

// finish ends a transmission. A unicast frame is sent again until its acknowledgement gets through as well.
func (c *Channel) finish(e event) {
	s := &c.stations[e.station]
	c.occupy(e.station, e.hearers, -1)
	s.attempts++
	done := s.frame.To == Broadcast || s.attempts == Attempts
	for _, l := range e.hearers {
		if s.frame.To != Broadcast && s.frame.To != l.To || c.random.Float64() >= l.Delivery {
			continue
		}
		if !s.arrived {
			heap.Push(&c.events, event{at: e.at + l.Delay, station: l.To, arrival: s.frame.Data})
		}
		if s.frame.To != Broadcast {
			back, _ := c.stations[l.To].linkTo(e.station)
			s.arrived, done = true, done || c.random.Float64() < back.Delivery
		}
	}
	if done {
		s.frame = nil
	}
	c.lineUp(e.at, e.station)
	c.contend(e.at)
}

// An event is the arrival of a frame at a station, or else the end of its transmission.
type event struct {
	at      time.Duration
	station int
	arrival []byte
	hearers []Link
}

type events []event

func (e events) Len() int           { return len(e) }
func (e events) Less(i, j int) bool { return e[i].at < e[j].at }
func (e events) Swap(i, j int)      { e[i], e[j] = e[j], e[i] }
func (e *events) Push(x any)        { *e = append(*e, x.(event)) }

func (e *events) Pop() any {
	last := (*e)[len(*e)-1]
	*e = (*e)[:len(*e)-1]
	return last
}
