package bpf

import (
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"net"
	"net/netip"
	"slices"
	"time"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"

	of "meshflow/openflow"
)

// Exits says by which gateways connections leave the mesh. Its pairs are for IPv4 and IPv6.
type Exits struct {
	Gateways map[netip.Addr]Tunnel // those that live, and take tunnels
	Routed   [2]netip.Addr         // the gateway that the routes are sure to lead to, if any
	Unruled  [2]netip.Addr         // that of a new connection without a rule; zero leaves it to the routes
	Rules    []of.ExitRule         // the first that matches counts
	Inside   []netip.Prefix        // destinations that need no gateway
	// Usual is the gateway that this router's routes choose, sure or not. While there is
	// no rule, a connection that began without a tunnel needs none to get there.
	Usual [2]netip.Addr
	// OnTooBig hears from Receive that a link on the way to a gateway takes no packet above some size. It must not wait.
	OnTooBig func(gateway netip.Addr, mtu int)
}

// A Tunnel is the way to a gateway.
type Tunnel struct {
	Source  netip.Addr
	Ifindex int
	MTU     int // for the outer packet
}

// learningPeriod is how long a NAT keeps a silent UDP connection. One that began before we watched speaks within it.
const learningPeriod = 30 * time.Second

// exitMaps take half a megabyte, so they exist only on routers that have been given exits.
var exitMaps = []string{cMapExits, cMapExitRules, cMapGateways, cMapInside, cMapConnections}

type exitMirror struct {
	writer
	current  Exits
	state    cExits
	rules    []cExitRule
	halves   [2]map[uint32]cExitRule // what each half of the map holds
	gateways map[cAddress]cGateway
	inside   map[cInsideId]uint8
}

// openExits carries on with a predecessor's connections, if it has left any.
func (d *Datapath) openExits() error {
	spec, err := d.spec(exitMaps...)
	if err != nil {
		return err
	}
	maps.DeleteFunc(spec.Maps, func(name string, _ *ebpf.MapSpec) bool { return !slices.Contains(exitMaps, name) })
	e := &exitMirror{gateways: map[cAddress]cGateway{}, inside: map[cInsideId]uint8{}, halves: [2]map[uint32]cExitRule{{}, {}}}
	if e.maps, err = d.createMaps(spec); err != nil {
		return err
	}
	e.state.Version = rand.Uint32() // so that inherited connections meet our rules
	if !e.maps[cMapConnections].IsPinned() {
		e.state.LearningUntil = leaseTime(learningPeriod)
	}
	d.exits = e
	return nil
}

func addressOf(a netip.Addr) (record cAddress) {
	copy(record.Bytes[:], a.AsSlice())
	return record
}

func etherTypeOf(a netip.Addr) uint16 {
	if a.Is4() {
		return networkOrder(unix.ETH_P_IP)
	}
	return networkOrder(unix.ETH_P_IPV6)
}

// SetExits replaces them. From the first call on, connections that leave the mesh are tracked.
func (d *Datapath) SetExits(exits Exits) error {
	if err := d.writeExits(exits); err != nil {
		return err
	}
	return d.loadDepart()
}

// loadDepart verifies without the lock: that takes a small router seconds, in which flows and ports must not stand still.
func (d *Datapath) loadDepart() error {
	const name = "tc_depart"
	d.mu.Lock()
	loaded, all := d.loaded[name] != nil, d.allMaps()
	d.mu.Unlock()
	if loaded {
		return nil
	}
	programs, err := d.loadPrograms(all, name)
	if err != nil {
		return fmt.Errorf("load the program that chooses gateways: %w", err)
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.loaded[name] != nil { // by a concurrent call
		return programs[name].Close()
	}
	if err := d.maps[cMapTcStages].Put(uint32(cStageSTAGE_DEPART), programs[name]); err != nil {
		return errors.Join(fmt.Errorf("chain %s: %w", name, err), programs[name].Close())
	}
	d.loaded[name] = programs[name]
	return nil
}

func (d *Datapath) writeExits(exits Exits) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.exits == nil {
		if err := d.openExits(); err != nil {
			return fmt.Errorf("create the maps for gateways: %w", err)
		}
		if err := errors.Join(d.planPins(), d.pin()); err != nil {
			return err
		}
	}
	return d.exits.set(exits)
}

// set can be called again after a failure, and then writes all that is missing.
func (e *exitMirror) set(exits Exits) error {
	e.err = nil
	e.current = exits
	e.current.Gateways = maps.Clone(exits.Gateways)
	gateways, inside := map[cAddress]cGateway{}, map[cInsideId]uint8{}
	for a, t := range exits.Gateways {
		gateways[addressOf(a)] = cGateway{Source: addressOf(t.Source), Ifindex: uint32(t.Ifindex), Mtu: uint32(t.MTU - tunnelOverhead(a))}
	}
	for _, p := range exits.Inside {
		const headerBits = 32
		inside[cInsideId{Bits: uint32(headerBits + p.Bits()), EthType: etherTypeOf(p.Addr()), Address: addressOf(p.Addr()).Bytes}] = 1
	}
	syncMap(&e.writer, cMapInside, e.inside, inside)
	syncMap(&e.writer, cMapGateways, e.gateways, gateways)

	state, rules := e.state, compileExitRules(exits.Rules)
	if !slices.Equal(rules, e.rules) {
		state.Version++
		e.stageRules(rules, state.Version&1)
	}
	state.Moves = asNumber(slices.ContainsFunc(exits.Rules, func(r of.ExitRule) bool { return r.Moves }))
	if len(rules) > 0 {
		exits.Usual = [2]netip.Addr{}
	}
	for family := range state.Routed {
		state.Routed[family] = addressOf(exits.Routed[family])
		state.Unruled[family] = addressOf(exits.Unruled[family])
		state.Usual[family] = addressOf(exits.Usual[family])
	}
	e.put(cMapExits, new(uint32(0)), &state)
	if e.err == nil {
		e.state, e.rules = state, rules
	}
	return e.err
}

// stageRules writes into the half of the map that is not live, so that a connection meets the old rules or the new.
func (e *exitMirror) stageRules(rules []cExitRule, half uint32) {
	written := map[uint32]cExitRule{}
	for i, rule := range rules {
		written[half*uint32(cLimitMAX_EXIT_RULES)+uint32(i)] = rule
	}
	// The programs take turns within a rule, so one that was written before is not as it was.
	syncMap(&e.writer, cMapExitRules, e.halves[half], nil)
	syncMap(&e.writer, cMapExitRules, e.halves[half], written)
}

func compileExitRules(rules []of.ExitRule) (compiled []cExitRule) {
	for _, r := range rules[:min(len(rules), int(cLimitMAX_EXIT_RULES))] {
		compiled = append(compiled, compileExitRule(r))
	}
	return compiled
}

func compileExitRule(r of.ExitRule) cExitRule {
	rule := cExitRule{EthType: etherTypeOf(r.Source.Addr()), Port: networkOrder(r.TunnelPort)}
	if r.Moves {
		rule.Moves = 1
	}
	for i, p := range []netip.Prefix{r.Source, r.Destination} {
		rule.Prefixes[i] = addressOf(p.Masked().Addr())
		copy(rule.Masks[i].Bytes[:], net.CIDRMask(p.Bits(), p.Addr().BitLen()))
	}
	// Each turn goes to the gateway that is furthest behind its share, so that even a few connections spread evenly.
	credit, total := make([]int, len(r.Shares)), 0
	for _, s := range r.Shares {
		total += int(s.Weight)
	}
	for turn := 0; turn < len(rule.Turns) && total > 0; turn++ {
		for i, s := range r.Shares {
			credit[i] += int(s.Weight)
		}
		next := slices.Index(credit, slices.Max(credit))
		credit[next], rule.Turns[turn] = credit[next]-total, addressOf(r.Shares[next].Gateway)
	}
	return rule
}

// idleLimit is at least as long as RFC 5382 and RFC 4787 ask a NAT to wait.
func idleLimit(id cConnectionId, c cConnection) time.Duration {
	if id.Proto == unix.IPPROTO_TCP && cConnectionState(c.State) == cConnectionStateCONNECTION_OPEN {
		return 2*time.Hour + 4*time.Minute
	}
	return 4 * time.Minute
}

// SweepConnections forgets those that have been idle for long, and counts the others by their gateway.
// A zero address stands for those that follow the routes.
func (d *Datapath) SweepConnections() (map[netip.Addr]int, error) {
	d.mu.Lock()
	e := d.exits
	d.mu.Unlock()
	counts := map[netip.Addr]int{}
	if e == nil {
		return counts, nil
	}
	now := leaseTime(0)
	return counts, eachEntry(e.maps[cMapConnections].BatchLookup, func(id *cConnectionId, c *cConnection) {
		switch {
		case now > c.LastUsed && time.Duration(now-c.LastUsed)<<cLimitLEASE_SHIFT > idleLimit(*id, *c):
			_ = e.maps[cMapConnections].Delete(id) // the next sweep tries again
		case c.Gateway == cAddress{}:
			counts[netip.Addr{}]++
		default:
			counts[toAddr(id.EthType, c.Gateway.Bytes)]++
		}
	})
}

// SetUnwrapping says whether the router takes tunnels, as a gateway does.
func (d *Datapath) SetUnwrapping(on bool) error {
	return d.changeSettings(func(s *cSettings) { s.Unwraps = asNumber(on) })
}
