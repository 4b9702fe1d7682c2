package firewall

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"slices"

	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"

	"meshflow/agent/internal/kernel"
)

// maxRules is far above what a router's firewall has. Each takes about a kilobyte here.
const maxRules = 10_000

// A Reader follows the kernel's firewall. It is for one goroutine.
type Reader struct {
	// Addresses makes it also read the named sets of IP addresses, which can be large. They matter only for a Packet with Data.
	Addresses bool

	socket     *kernel.Subsystem
	generation uint32
	nftables   *Ruleset // of that generation
	failure    error    // likewise
	current    *Ruleset
}

// Current returns the ruleset. While nothing changes it returns the same pointer, at the cost of a few system calls.
func (r *Reader) Current() (*Ruleset, error) {
	changed, err := r.refresh()
	if err != nil {
		return nil, fmt.Errorf("cannot read nftables: %w", err)
	}
	legacy, legacyNAT, err := readLegacy()
	if err != nil {
		return nil, fmt.Errorf("cannot read iptables-legacy: %w", err)
	}
	next := *r.nftables
	next.legacy = legacy
	next.hasNAT = next.hasNAT || legacyNAT
	if changed || r.current == nil || !slices.Equal(legacy, r.current.legacy) || next.hasNAT != r.current.hasNAT {
		r.current = &next
	}
	return r.current, nil
}

// Close frees the reader's socket.
func (r *Reader) Close() { r.socket.Close() }

// refresh reads nftables again if its generation number has changed.
func (r *Reader) refresh() (changed bool, err error) {
	if r.socket == nil {
		r.socket = kernel.NewSubsystem(unix.NETLINK_NETFILTER, "nf_tables")
	}
	const attempts = 3
	for range attempts {
		generation, err := r.readGeneration()
		if err != nil {
			return false, err
		}
		if generation == r.generation && r.nftables != nil {
			return changed, r.failure
		}
		changed = true
		r.current = nil
		r.generation, r.nftables, r.failure = generation, new(Ruleset), nil
		if generation != 0 {
			r.failure = r.read(r.nftables)
		}
	}
	r.nftables = nil
	return false, errors.New("the ruleset keeps changing")
}

// readGeneration returns 0 if the kernel has no nftables.
func (r *Reader) readGeneration() (generation uint32, err error) {
	err = r.socket.Probe(request(unix.NFT_MSG_GETGEN, 0, unix.NFPROTO_UNSPEC), func(message []byte) {
		generation = parseAttributes(message[nl.SizeofNfgenmsg:]).number(unix.NFTA_GEN_ID)
	})
	return generation, err
}

func request(command, flags int, family uint8) *nl.NetlinkRequest {
	q := nl.NewNetlinkRequest(unix.NFNL_SUBSYS_NFTABLES<<8|command, flags)
	q.AddData(&nl.Nfgenmsg{NfgenFamily: family})
	return q
}

type tableID struct {
	family uint8
	name   string
}

// dump lists all objects of one kind. Each of them names its table in its first attribute.
func (r *Reader) dump(command int, take func(tableID, attributes)) error {
	return r.socket.Ask(request(command, unix.NLM_F_DUMP, unix.NFPROTO_UNSPEC), func(message []byte) {
		a := parseAttributes(bytes.Clone(message[nl.SizeofNfgenmsg:]))
		take(tableID{family: message[0], name: a.text(unix.NFTA_TABLE_NAME)}, a)
	})
}

// read leaves out the families bridge and arp: the fast path begins and ends above them, as routing does.
func (r *Reader) read(ruleset *Ruleset) error {
	tables := map[tableID]*table{}
	err := r.dump(unix.NFT_MSG_GETTABLE, func(id tableID, a attributes) {
		if familyNames[id.family] != "" && a.number(unix.NFTA_TABLE_FLAGS)&unix.NFT_TABLE_F_DORMANT == 0 {
			tables[id] = &table{family: id.family, name: id.name, chains: map[string]*chain{}, sets: map[string]*set{}}
		}
	})
	within := func(add func(*table, attributes)) func(tableID, attributes) {
		return func(id tableID, a attributes) {
			if tables[id] != nil {
				add(tables[id], a)
			}
		}
	}
	err = errors.Join(err,
		r.dump(unix.NFT_MSG_GETCHAIN, within(ruleset.addChain)),
		r.dump(unix.NFT_MSG_GETRULE, within(ruleset.addRule)),
		r.dump(unix.NFT_MSG_GETSET, within((*table).addSet)),
	)
	if ruleset.rules > maxRules {
		return fmt.Errorf("its %d rules exceed the limit of %d", ruleset.rules, maxRules)
	}
	for _, t := range tables {
		for name, s := range t.sets {
			// Elements that packets add do not change the generation number, so a copy of such a set would go stale.
			if !slices.Contains(t.filledByPackets, name) && s.worthReading(r.Addresses) {
				err = errors.Join(err, r.readElements(t, name, s))
			}
		}
	}
	slices.SortStableFunc(ruleset.baseChains, func(a, b *chain) int {
		return cmp.Or(cmp.Compare(a.hook, b.hook), cmp.Compare(a.priority, b.priority))
	})
	return err
}

func (r *Reader) readElements(t *table, name string, s *set) error {
	q := request(unix.NFT_MSG_GETSETELEM, unix.NLM_F_DUMP, t.family)
	q.AddData(nl.NewRtAttr(unix.NFTA_SET_ELEM_LIST_TABLE, nl.ZeroTerminated(t.name)))
	q.AddData(nl.NewRtAttr(unix.NFTA_SET_ELEM_LIST_SET, nl.ZeroTerminated(name)))
	s.complete = true
	err := r.socket.Ask(q, func(message []byte) {
		for _, e := range parseAttributes(message[nl.SizeofNfgenmsg:]).nested(unix.NFTA_SET_ELEM_LIST_ELEMENTS) {
			s.add(parseAttributes(e.value))
		}
	})
	s.sort()
	return err
}

// Kernel constants that x/sys/unix lacks.
const (
	inetIngress   = 5 // NF_INET_INGRESS
	hookDevices   = 4 // NFTA_HOOK_DEVS
	deviceName    = 1 // NFTA_DEVICE_NAME
	netdevIngress = 0
	netdevEgress  = 1
)

var (
	ipHooks = map[uint32]hook{
		inetIngress: hookIngress, unix.NF_INET_PRE_ROUTING: hookPrerouting, unix.NF_INET_LOCAL_IN: hookInput,
		unix.NF_INET_FORWARD: hookForward, unix.NF_INET_LOCAL_OUT: hookOutput, unix.NF_INET_POST_ROUTING: hookPostrouting,
	}
	netdevHooks = map[uint32]hook{netdevIngress: hookIngress, netdevEgress: hookEgress}
)

func (r *Ruleset) addChain(t *table, a attributes) {
	c := &chain{table: t, name: a.text(unix.NFTA_CHAIN_NAME)}
	t.chains[c.name] = c
	if !a.has(unix.NFTA_CHAIN_HOOK) {
		return
	}
	r.hasNAT = r.hasNAT || a.text(unix.NFTA_CHAIN_TYPE) == "nat"
	hookInfo := a.nested(unix.NFTA_CHAIN_HOOK)
	hooks := ipHooks
	if t.family == unix.NFPROTO_NETDEV {
		hooks = netdevHooks
	}
	hook, known := hooks[hookInfo.number(unix.NFTA_HOOK_HOOKNUM)]
	if !known {
		return
	}
	c.hook = hook
	c.priority = int32(hookInfo.number(unix.NFTA_HOOK_PRIORITY))
	c.drops = a.number(unix.NFTA_CHAIN_POLICY) == verdictDrop
	c.devices = devicesOf(hookInfo)
	r.baseChains = append(r.baseChains, c)
}

func devicesOf(hookInfo attributes) (names []string) {
	if hookInfo.has(unix.NFTA_HOOK_DEV) {
		return []string{hookInfo.text(unix.NFTA_HOOK_DEV)}
	}
	for _, device := range hookInfo.nested(hookDevices) {
		if device.kind != deviceName { // a pattern
			return nil
		}
		names = append(names, unix.ByteSliceToString(device.value))
	}
	return names
}

func (r *Ruleset) addRule(t *table, a attributes) {
	r.rules++
	c := t.chains[a.text(unix.NFTA_RULE_CHAIN)]
	if c == nil || r.rules > maxRules {
		return
	}
	added := &rule{handle: a.number64(unix.NFTA_RULE_HANDLE), comment: comment(a.bytes(unix.NFTA_RULE_USERDATA))}
	for _, item := range a.nested(unix.NFTA_RULE_EXPRESSIONS) {
		fields := parseAttributes(item.value)
		e := expression{fields.text(unix.NFTA_EXPR_NAME), fields.nested(unix.NFTA_EXPR_DATA)}
		added.expressions = append(added.expressions, e)
		if e.name == "match" && e.text(unix.NFTA_MATCH_NAME) == "comment" {
			added.comment = e.text(unix.NFTA_MATCH_INFO)
		}
		if e.name == "dynset" {
			t.filledByPackets = append(t.filledByPackets, e.text(unix.NFTA_DYNSET_SET_NAME))
		}
		r.usesCT = r.usesCT || e.usesConntrack()
	}
	if r.markReader == "" && slices.ContainsFunc(added.expressions, expression.readsMark) {
		r.markReader = c.nameOf(added)
	}
	c.rules = append(c.rules, added)
}

func (e expression) usesConntrack() bool {
	return e.name == "ct" || e.name == "connlimit" || e.name == "match" && slices.Contains(conntrackMatches, e.text(unix.NFTA_MATCH_NAME))
}

func (e expression) readsMark() bool {
	switch e.name {
	case "meta":
		return e.has(unix.NFTA_META_DREG) && e.number(unix.NFTA_META_KEY) == unix.NFT_META_MARK
	case "fib":
		return e.number(unix.NFTA_FIB_FLAGS)&unix.NFTA_FIB_F_MARK != 0
	case "match":
		return slices.Contains([]string{"mark", "rpfilter", "set", "bpf"}, e.text(unix.NFTA_MATCH_NAME))
	case "target":
		return slices.Contains([]string{"CONNMARK", "NFQUEUE"}, e.text(unix.NFTA_TARGET_NAME))
	}
	return e.name == "queue"
}
