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
	Gateways map[netip.Addr]Tunnel // the reachable gateways that accept tunnels
	Routed   [2]netip.Addr         // the gateway that the routes are sure to lead to, if any
	Unruled  [2]netip.Addr         // the gateway of a new connection that matches no rule; zero leaves it to the routes
	Rules    []of.GatewayRule      // the first match applies
	Inside   []netip.Prefix        // destinations that need no gateway
	// Usual is the gateway that this router's routes choose, sure or not. While there is
	// no rule, a connection that began without a tunnel needs none to get there.
	Usual [2]netip.Addr
	// OnTooBig is called by Receive with the path MTU to a gateway, from an ICMP error. It must not block.
	OnTooBig func(gateway netip.Addr, mtu int)
}

// A Tunnel is the local end of the UDP tunnel to a gateway.
type Tunnel struct {
	Source  netip.Addr
	Ifindex int
	MTU     int // for the outer packet
}

// learningPeriod is how long a NAT keeps an idle UDP connection. So one that predates tracking sends a packet within it.
const learningPeriod = 30 * time.Second

// gatewayMaps take half a megabyte and are created on first use. A pinned map of connections thus means that they were tracked.
var gatewayMaps = []string{cMapGatewayConfig, cMapGatewayRules, cMapGateways, cMapMeshPrefixes, cMapConnections}

// gatewayState is the daemon's copy of the gateway maps' contents.
type gatewayState struct {
	writer
	current      Exits
	config       cGatewayConfig
	rules        []cGatewayRule
	halves       [2]map[uint32]cGatewayRule // what each half of the map holds
	gateways     map[cAddress]cGateway
	meshPrefixes map[cPrefixId]uint8
}

// openGatewayMaps creates the gateway maps, and inherits the previous daemon's connections, if any.
func (d *Datapath) openGatewayMaps() error {
	spec, err := d.spec(gatewayMaps...)
	if err != nil {
		return err
	}
	maps.DeleteFunc(spec.Maps, func(name string, _ *ebpf.MapSpec) bool { return !slices.Contains(gatewayMaps, name) })
	g := &gatewayState{gateways: map[cAddress]cGateway{}, meshPrefixes: map[cPrefixId]uint8{}, halves: [2]map[uint32]cGatewayRule{{}, {}}}
	g.maps, err = d.createMaps(spec)
	if err != nil {
		return err
	}
	g.config.Version = rand.Uint32() // so that our rules are applied to inherited connections
	if !g.maps[cMapConnections].IsPinned() {
		g.config.LearningUntil = coarseTime(learningPeriod)
	}
	d.gateway = g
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

func prefixID(p netip.Prefix) cPrefixId {
	const headerBits = 32 // the key's EtherType and padding
	return cPrefixId{Bits: uint32(headerBits + p.Bits()), EthType: etherTypeOf(p.Addr()), Address: addressOf(p.Addr()).Bytes}
}

// SetExits replaces the gateways and their rules. From the first call on, connections that leave the mesh are tracked.
func (d *Datapath) SetExits(exits Exits) error {
	if err := d.writeExits(exits); err != nil {
		return err
	}
	return d.loadGatewayStage()
}

// loadGatewayStage loads without the lock: the verifier takes a small router seconds, in which commits must go on.
func (d *Datapath) loadGatewayStage() error {
	const name = "tc_gateway"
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
	if err := d.maps[cMapTcStages].Put(uint32(cStageSTAGE_GATEWAY), programs[name]); err != nil {
		return errors.Join(fmt.Errorf("chain %s: %w", name, err), programs[name].Close())
	}
	d.loaded[name] = programs[name]
	return nil
}

func (d *Datapath) writeExits(exits Exits) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.gateway == nil {
		if err := d.openGatewayMaps(); err != nil {
			return fmt.Errorf("create the maps for gateways: %w", err)
		}
		if err := errors.Join(d.planPins(), d.pin()); err != nil {
			return err
		}
	}
	return d.gateway.set(exits)
}

// set can be called again after a failure, and then writes all that is missing.
func (g *gatewayState) set(exits Exits) error {
	g.err = nil
	g.current = exits
	g.current.Gateways = maps.Clone(exits.Gateways)
	gateways, meshPrefixes := map[cAddress]cGateway{}, map[cPrefixId]uint8{}
	for a, t := range exits.Gateways {
		innerMTU := t.MTU - tunnelOverhead(a)
		gateways[addressOf(a)] = cGateway{Source: addressOf(t.Source), Ifindex: uint32(t.Ifindex), Mtu: uint32(innerMTU)}
	}
	for _, p := range exits.Inside {
		meshPrefixes[prefixID(p)] = 1
	}
	reconcileMap(&g.writer, cMapMeshPrefixes, g.meshPrefixes, meshPrefixes)
	reconcileMap(&g.writer, cMapGateways, g.gateways, gateways)

	var rules []cGatewayRule
	for _, r := range exits.Rules[:min(len(exits.Rules), int(cLimitMAX_GATEWAY_RULES))] {
		rules = append(rules, compileGatewayRule(r))
	}
	config := g.config
	if !slices.Equal(rules, g.rules) {
		config.Version++
		g.writeRules(rules, config.Version&1)
	}
	config.Moves = boolToUint(slices.ContainsFunc(exits.Rules, func(r of.GatewayRule) bool { return r.Moves }))
	if len(rules) > 0 {
		exits.Usual = [2]netip.Addr{}
	}
	for family := range config.Routed {
		config.Routed[family] = addressOf(exits.Routed[family])
		config.Unruled[family] = addressOf(exits.Unruled[family])
		config.Usual[family] = addressOf(exits.Usual[family])
	}
	g.put(cMapGatewayConfig, new(uint32(0)), &config)
	if g.err == nil {
		g.config, g.rules = config, rules
	}
	return g.err
}

// writeRules writes into the half of the map that is not live, so that a connection sees all old rules or all new ones.
func (g *gatewayState) writeRules(rules []cGatewayRule, half uint32) {
	written := map[uint32]cGatewayRule{}
	for i, rule := range rules {
		written[half*uint32(cLimitMAX_GATEWAY_RULES)+uint32(i)] = rule
	}
	// The programs advance each rule's next slot, so our copy is out of date: delete all, and write anew.
	reconcileMap(&g.writer, cMapGatewayRules, g.halves[half], nil)
	reconcileMap(&g.writer, cMapGatewayRules, g.halves[half], written)
}

func compileGatewayRule(r of.GatewayRule) cGatewayRule {
	rule := cGatewayRule{EthType: etherTypeOf(r.Source.Addr()), Port: networkOrder(r.TunnelPort), Moves: uint16(boolToUint(r.Moves))}
	for i, p := range []netip.Prefix{r.Source, r.Destination} {
		rule.Prefixes[i] = addressOf(p.Masked().Addr())
		copy(rule.Masks[i].Bytes[:], net.CIDRMask(p.Bits(), p.Addr().BitLen()))
	}
	// Smooth weighted round robin: each slot goes to the gateway furthest behind its share, so even a few connections spread.
	credit, total := make([]int, len(r.Shares)), 0
	for _, s := range r.Shares {
		total += int(s.Weight)
	}
	for slot := 0; slot < len(rule.Slots) && total > 0; slot++ {
		for i, s := range r.Shares {
			credit[i] += int(s.Weight)
		}
		next := slices.Index(credit, slices.Max(credit))
		credit[next] -= total
		rule.Slots[slot] = addressOf(r.Shares[next].Gateway)
	}
	return rule
}

// idleTimeout is at least as long as RFC 5382 and RFC 4787 ask a NAT to wait.
func idleTimeout(id cConnectionId, c cConnection) time.Duration {
	if id.Proto == unix.IPPROTO_TCP && cConnectionState(c.State) == cConnectionStateCONNECTION_OPEN {
		return 2*time.Hour + 4*time.Minute
	}
	return 4 * time.Minute
}

// SweepConnections expires idle connections, and counts the others by their gateway.
// A zero address stands for those that follow the routes.
func (d *Datapath) SweepConnections() (map[netip.Addr]int, error) {
	d.mu.Lock()
	g := d.gateway
	d.mu.Unlock()
	counts := map[netip.Addr]int{}
	if g == nil {
		return counts, nil
	}
	now := coarseTime(0)
	return counts, eachEntry(g.maps[cMapConnections].BatchLookup, func(id *cConnectionId, c *cConnection) {
		switch {
		case now > c.LastUsed && time.Duration(now-c.LastUsed)<<cLimitLEASE_SHIFT > idleTimeout(*id, *c):
			_ = g.maps[cMapConnections].Delete(id) // the next sweep tries again
		case c.Gateway == cAddress{}:
			counts[netip.Addr{}]++
		default:
			counts[toAddr(id.EthType, c.Gateway.Bytes)]++
		}
	})
}

var anySource = []netip.Prefix{netip.PrefixFrom(netip.IPv4Unspecified(), 0), netip.PrefixFrom(netip.IPv6Unspecified(), 0)}

// SetTunnelSources says from which addresses tunnel packets are decapsulated. Until it is called, that is all.
func (d *Datapath) SetTunnelSources(sources []netip.Prefix) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.writeTunnelSources(sources)
	return d.err
}

func (d *Datapath) writeTunnelSources(sources []netip.Prefix) {
	wanted := map[cPrefixId]uint8{}
	for _, p := range sources {
		wanted[prefixID(p)] = 1
	}
	if d.tunnelSources == nil {
		d.tunnelSources = map[cPrefixId]uint8{}
	}
	reconcileMap(&d.writer, cMapTunnelSources, d.tunnelSources, wanted)
}

// SetUnwrapping says whether the router decapsulates tunnel packets, as a gateway does.
func (d *Datapath) SetUnwrapping(on bool) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.tunnelSources == nil && on {
		d.writeTunnelSources(anySource)
	}
	if d.settings.Decap != boolToUint(on) {
		d.settings.Decap = boolToUint(on)
		d.raiseGeneration() // a megaflow may pass tunnel packets to the kernel
	}
	return d.err
}
