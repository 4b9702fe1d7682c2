// Package echo decides whether a link is alive. Frames that arrive prove that at no cost. Where they are missing,
// it asks with probes that the neighbour's forwarding plane returns: unaffiliated BFD echo, RFC 9747. That needs
// nothing of the neighbour's routing daemon, and so goes on working while the daemon restarts.
// Padded probes find the link's path MTU. The package does no I/O and reads no clock.
package echo

import "time"

// State is what a session knows of its link.
type State uint8

// States.
//
//	Unproven --echoes return--> Working --nothing arrives--> Silent --that lasts--> Failed
//	    ^                         ^  ^----anything arrives-----'                     |  |
//	    |                         '-----------------an echo returns------------------'  |
//	    '---------------------------HELLOs arrive, but no echoes------------------------'
const (
	Unproven State = iota // too few echoes have returned for their absence to mean a fault
	Working
	Silent // worth avoiding, but it may be a fade, which is not worth telling the mesh
	Failed
)

func (s State) String() string { return [...]string{"unproven", "working", "silent", "failed"}[s] }

// Conditions are what the routing protocol knows of a link.
type Conditions struct {
	Watched bool // the neighbour reports it if our steady stream stops arriving
	Moving  bool // neighbours come and go, so a silence is likelier to last
}

// Actions are what the owner of a session must do after a Tick.
type Actions struct {
	Probe  bool // send the probe with this number
	Number uint32
	Report bool // tell the neighbour, by another way, that its stream has stopped
}

const (
	echoesToWork = 8
	// firewallAfter is how long a neighbour may be heard without returning echoes, before a firewall is likelier than a fault.
	firewallAfter = 30 * time.Second
	// A session whose Tick is this late was stalled, and may have missed echoes.
	stalledAfter = 100 * time.Millisecond
	// reportCost is in probes, since a report crosses several links.
	reportCost = 16
)

// A Session tests one link.
type Session struct {
	Conditions
	iface *Interface
	history

	state    State
	echoes   int // up to echoesToWork
	provenAt time.Time
	detours  int       // echoes in a row that were not direct
	unheard  time.Time // when the link had last failed and brought no HELLOs

	in, out  stream
	counted  Counters
	ahead    int64 // frames that were taken for data before a routing protocol had read them
	lastTick time.Time
	heardAt  time.Time // of the latest frame or echo
	helloAt  time.Time // of the latest routing packet

	number     uint32 // of the latest probe
	unanswered int    // the latest probes that have not returned
	sentAt     [128]time.Time
	overBudget time.Time // no probe is tried before then

	check check
}

// NewSession returns a session that wants to probe at once.
func NewSession(i *Interface) *Session { return &Session{iface: i} }

// State returns the link's present state.
func (s *Session) State() State { return s.state }

// Delay returns the smoothed round-trip time and its mean deviation.
func (s *Session) Delay() (delay, jitter time.Duration) { return s.delay, s.jitter }

// Congested reports whether the queues on the link's way are long, or may be.
func (s *Session) Congested(now time.Time) bool { return s.queueAllowance(now) > 0 }

func (s *Session) queueAllowance(now time.Time) time.Duration {
	return max(allowanceFor(s.queued), s.iface.queueAllowance(now))
}

// Unanswered returns how many probes have been sent since the last sign of life.
func (s *Session) Unanswered() int { return s.check.probes }

func (s *Session) sendTime(number uint32) *time.Time { return &s.sentAt[number%uint32(len(s.sentAt))] }

func (s *Session) lastProbe() time.Time { return *s.sendTime(s.number) }

func (s *Session) proven() bool { return s.state == Working || s.state == Silent }

// Tick takes the link's counters as they are now. It is due at Next, and after Suspect, Reported or Overheard.
func (s *Session) Tick(c Counters, now time.Time) (a Actions) {
	if s.proven() && now.Sub(s.Next()) > stalledAfter {
		s.check.restart(now)
	}
	s.count(c, now)
	if s.proven() {
		s.lookForTrouble(now)
		a.Report = s.reportDue(now) && s.iface.probes.AllowN(now, reportCost)
		s.check.reported = s.check.reported || a.Report
		s.judge(now)
	}
	if s.state == Failed {
		s.suspectFirewall(now)
	}
	if now.Before(s.nextProbe()) {
		return a
	}
	if !s.iface.probes.AllowN(now, 1) {
		s.overBudget = now.Add(busyInterval)
		return a
	}
	s.number++
	s.unanswered = min(s.unanswered+1, len(s.sentAt))
	s.check.probes++
	*s.sendTime(s.number) = now
	a.Probe, a.Number = true, s.number
	return a
}

func (s *Session) count(c Counters, now time.Time) {
	if s.lastTick.IsZero() { // what was counted before the session is no stream
		s.counted, s.lastTick = c, now
	}
	const maxAhead = 16
	before, period := s.counted, now.Sub(s.lastTick)
	s.counted, s.lastTick = c, now
	received := growth(before.Received, c.Received)
	data := received - growth(before.Routing, c.Routing) - s.ahead
	s.ahead = min(max(-data, 0), maxAhead)
	s.in.count(data, period, now)
	s.out.count(growth(before.Sent, c.Sent), period, now)
	s.iface.addLoad(growth(before.Bytes, c.Bytes), period, now)
	if data > 0 && s.in.steady() || s.out.last.Equal(now) && s.out.steady() {
		s.iface.lastStream = now
	}
	if c.Routing > before.Routing {
		s.helloAt = now
	}
	if received == 0 {
		return
	}
	if s.proven() {
		s.endCheck(now, s.Watched)
	}
	s.heardAt = now
}

// growth is zero for a counter that has started anew.
func growth(before, after uint64) int64 { return int64(after - min(before, after)) }

// endCheck takes a sign of life. Unless that shows that both directions work, unanswered probes still count.
func (s *Session) endCheck(now time.Time, bothWays bool) {
	if s.check.urgent && !s.Moving && now.Sub(s.check.since) < maxFailAfter {
		s.addFade(now.Sub(s.check.since), now)
	}
	if s.state != Working { // an outage says nothing of the link's usual loss
		s.unanswered = 0
	}
	s.state = Working
	if bothWays {
		s.check = check{}
	} else {
		s.check = check{probes: s.check.probes}
	}
}

func (s *Session) bringsHellos(now time.Time) bool { return now.Sub(s.helloAt) < firewallAfter/2 }

func (s *Session) suspectFirewall(now time.Time) {
	if !s.bringsHellos(now) {
		s.unheard = now
	}
	if now.Sub(s.unheard) >= firewallAfter {
		s.forget()
	}
}

func (s *Session) forget() { s.state, s.echoes, s.check = Unproven, 0, check{} }

// Returned takes an echo. One that is not direct came back over other links,
// whose faults must not be held against this one.
// Among moving routers it counts all the same: there routes always lag, and to miss a fault costs more.
func (s *Session) Returned(number uint32, direct bool, now time.Time) {
	later := int(min(s.number-number, uint32(len(s.sentAt))))
	if later == len(s.sentAt) || s.sendTime(number).IsZero() {
		return
	}
	if !direct && !s.Moving {
		s.state, s.check, s.unanswered = Unproven, check{}, later
		s.detours++
		return
	}
	s.detours = 0
	s.addEcho(now.Sub(*s.sendTime(number)), now)
	s.iface.addEcho(s.queued, now)
	s.heardAt = now
	if later < s.unanswered {
		if s.state == Working || s.state == Unproven && s.echoes > 0 {
			s.addProbes(s.unanswered - 1 - later)
		}
		s.unanswered = later
	}
	if s.echoes < echoesToWork {
		s.echoes++
		s.provenAt = now
	}
	if s.echoes == echoesToWork {
		s.endCheck(now, true)
	}
}
