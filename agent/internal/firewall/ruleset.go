// Package firewall tells what netfilter might do to a packet.
//
// A [Reader] copies the kernel's nftables ruleset, and [Ruleset.Effects] walks the copy as the kernel would.
// The walk may know little of the packet. Where a rule may or may not match, it follows both branches,
// so an effect that it does not list cannot happen.
package firewall

import (
	"fmt"
	"net/netip"
	"slices"

	"golang.org/x/sys/unix"
)

// A Ruleset is the firewall at one moment. It never changes.
type Ruleset struct {
	baseChains []*chain // in the order in which packets pass them
	legacy     []Effect // of iptables-legacy, whose rules are not read
	rules      int
	markReader string
	hasNAT     bool
	usesCT     bool
}

// Rules returns the number of rules, by which a caller can bound its work.
func (r *Ruleset) Rules() int { return r.rules + len(r.baseChains) }

// MarkReader names a rule that may depend on a packet's mark, or is "".
func (r *Ruleset) MarkReader() string {
	if len(r.legacy) > 0 {
		return "iptables-legacy"
	}
	return r.markReader
}

// HasNAT reports whether the kernel translates the connections that an earlier rule has set up.
func (r *Ruleset) HasNAT() bool { return r.hasNAT }

// TracksConnections reports whether some rule may depend on connection tracking.
func (r *Ruleset) TracksConnections() bool { return r.usesCT || r.hasNAT }

// An Interface is a packet's input or output interface. The zero value stands for any.
type Interface struct {
	Index int
	Name  string
}

// A Path is the way of a packet through the hooks.
type Path uint8

// Paths.
const (
	Forwarded Path = iota
	Incoming       // for the router itself
	Outgoing       // from the router itself
)

var hooksOnPath = map[Path][]hook{
	Forwarded: {hookIngress, hookPrerouting, hookForward, hookPostrouting, hookEgress},
	Incoming:  {hookIngress, hookPrerouting, hookInput},
	Outgoing:  {hookOutput, hookPostrouting, hookEgress},
}

// A Packet is what is known of a packet. Its mark is zero.
type Packet struct {
	Path    Path
	IPv6    bool
	In, Out Interface
	// Data is the whole IP packet, or nil for any. If it is given, connection tracking takes it for new.
	Data []byte
}

// An Action is a kind of effect.
type Action uint8

// Actions.
const (
	Drop      Action = iota
	SourceNAT        // masquerade included
	Modify           // marks the packet or its connection, or changes a field
	Log
	Other // also whatever is not understood
)

// An Effect is something beyond accepting and counting that the firewall might do to a packet.
type Effect struct {
	Action Action
	// Stateful means that it depends on connection tracking, which must then see both directions.
	Stateful bool
	// For SourceNAT: whether the new source is the outgoing interface's address, and else that source if it is known.
	Masquerade bool
	Source     netip.Addr

	statement string
	chain     *chain // nil for iptables-legacy
	rule      *rule  // nil for the chain's policy
	doubt     string // for a Packet with Data: the last rule so far that may or may not match
}

// IsCertain reports whether a Packet with Data is sure to meet the effect.
func (e Effect) IsCertain() bool { return e.doubt == "" }

// String names the rule as `nft --handle list ruleset` shows it.
func (e Effect) String() string {
	if e.chain == nil {
		return e.statement
	}
	text := fmt.Sprintf("%s: %s", e.chain.nameOf(e.rule), e.statement)
	if e.doubt != "" {
		text += fmt.Sprintf(" (in doubt: meshflow cannot tell whether %s matches)", e.doubt)
	}
	return text
}

// nameOf names a rule of the chain, or the chain itself if r is nil.
func (c *chain) nameOf(r *rule) string {
	switch {
	case r == nil:
		return fmt.Sprintf("nftables %v", c)
	case r.comment == "":
		return fmt.Sprintf("nftables %v, handle %d", c, r.handle)
	}
	return fmt.Sprintf("nftables %v, handle %d %q", c, r.handle, r.comment)
}

// A hook is a netfilter hook. The constants are in the order in which packets pass them.
type hook uint8

const (
	hookIngress hook = iota
	hookPrerouting
	hookInput
	hookForward
	hookOutput
	hookPostrouting
	hookEgress
)

type table struct {
	family uint8
	name   string
	chains map[string]*chain
	sets   map[string]*set

	filledByPackets []string // names of the sets that rules add to
}

var familyNames = map[uint8]string{
	unix.NFPROTO_INET: "inet", unix.NFPROTO_IPV4: "ip", unix.NFPROTO_IPV6: "ip6", unix.NFPROTO_NETDEV: "netdev",
}

type chain struct {
	table *table
	name  string
	rules []*rule

	// The rest is for base chains.
	hook     hook
	priority int32
	drops    bool     // by its policy
	devices  []string // at hookIngress and hookEgress; none if they are not all known
}

func (c *chain) String() string {
	return fmt.Sprintf("%s %s %s", familyNames[c.table.family], c.table.name, c.name)
}

// sees reports whether a base chain may see a packet.
func (c *chain) sees(p Packet) bool {
	if !slices.Contains(hooksOnPath[p.Path], c.hook) {
		return false
	}
	if c.table.family == unix.NFPROTO_IPV4 && p.IPv6 || c.table.family == unix.NFPROTO_IPV6 && !p.IPv6 {
		return false
	}
	device := p.In.Name
	if c.hook == hookEgress {
		device = p.Out.Name
	}
	return len(c.devices) == 0 || device == "" || slices.Contains(c.devices, device)
}

type rule struct {
	handle      uint64
	comment     string
	expressions []expression
}

// An expression is one instruction of nftables' virtual machine, as netlink describes it.
type expression struct {
	name string
	attributes
}

type verdict struct {
	code  int32  // such as verdictAccept or unix.NFT_JUMP
	chain string // where it jumps or goes to
}

const (
	verdictDrop   = 0
	verdictAccept = 1
)
