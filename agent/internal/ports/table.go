package ports

import (
	"fmt"
	"net"
	"net/netip"
	"reflect"
	"slices"
	"time"

	"meshflow/agent/internal/protocol"
	"meshflow/agent/internal/statefile"
	"meshflow/flowtable"
)

// listTime is how long a port that is down is still listed. It keeps its number afterwards.
const listTime = 10 * time.Minute

// A Neighbor is the port for a neighbour's interface as seen from one of ours.
// It serves both address families, since a frame does not say which link it is on.
type Neighbor struct {
	Number    uint32
	Interface string
	MAC       MAC          // zero on a tunnel without Ethernet headers
	Addresses []netip.Addr // on the link, IPv4 first
	Router    netip.Addr   // the neighbour's main address; IPv4 if it has one
	Up        bool

	listed   bool
	lastSeen time.Time
}

// Has reports whether a link belongs to the port.
func (n *Neighbor) Has(iface string, remote netip.Addr) bool {
	return n.Interface == iface && slices.Contains(n.Addresses, remote)
}

// name fits OpenFlow's 15 bytes.
func (n *Neighbor) name() string {
	if n.Addresses[0].Is4() {
		return n.Addresses[0].String()
	}
	return fmt.Sprint("mesh", n.Number)
}

// renew starts the port's description afresh. It stays known by its IPv4
// address while only IPv6 is heard, as when a link dies in one family first.
func (n *Neighbor) renew(l resolvedLink, now time.Time) {
	old := *n
	*n = Neighbor{Number: n.Number, Interface: l.Interface, MAC: l.mac, Router: l.Neighbor, lastSeen: now}
	if l.Neighbor.Is6() && old.MAC == l.mac && old.Router.Is4() && old.Addresses[0].Is4() {
		n.Router, n.Addresses = old.Router, []netip.Addr{old.Addresses[0]}
	}
}

// A MAC is an Ethernet address.
type MAC [6]byte

func (m MAC) String() string { return net.HardwareAddr(m[:]).String() }

// MarshalText gives the usual form with colons.
func (m MAC) MarshalText() ([]byte, error) { return []byte(m.String()), nil }

// UnmarshalText reads that form.
func (m *MAC) UnmarshalText(text []byte) error {
	mac, err := net.ParseMAC(string(text))
	copy(m[:], mac)
	return err
}

// A resolvedLink is a symmetric link whose MAC address is known.
type resolvedLink struct {
	protocol.Link
	mac MAC
}

// savedTable is the file NAME.state, by which ports keep their numbers across restarts.
type savedTable struct {
	statefile.Header
	Ports []savedPort `json:"ports"`
	Up    []uint32    `json:"up,omitempty"`
}

type savedPort struct {
	Number    uint32       `json:"number"`
	Interface string       `json:"interface"`
	MAC       MAC          `json:"mac"`
	Addresses []netip.Addr `json:"addresses"`
}

func (s savedTable) validate() error {
	for i, p := range s.Ports {
		if p.Number != uint32(flowtable.FirstNeighborPort+i) || p.Number > flowtable.LastNeighborPort {
			return fmt.Errorf("entry %d is not port %d", i+1, flowtable.FirstNeighborPort+i)
		}
	}
	return nil
}

// A table gives neighbours their port numbers.
type table struct {
	all    []*Neighbor             // the one at index i has number FirstNeighborPort+i
	wereUp map[uint32][]netip.Addr // the ports that were up when the last daemon saved the file, with their addresses
	file   *statefile.File[savedTable]
	saved  savedTable
}

func loadTable(store *statefile.Store) *table {
	t := &table{file: statefile.Open[savedTable](store, ".state")}
	t.file.Flat, t.file.Validate = true, savedTable.validate
	saved := t.file.Load()
	t.wereUp = map[uint32][]netip.Addr{}
	for _, p := range saved.Ports {
		if slices.Contains(saved.Up, p.Number) {
			t.wereUp[p.Number] = p.Addresses
		}
		t.all = append(t.all, &Neighbor{Number: p.Number, Interface: p.Interface, MAC: p.MAC, Addresses: p.Addresses})
	}
	return t
}

func (t *table) save() {
	s := savedTable{Header: statefile.CurrentHeader}
	for _, n := range t.all {
		s.Ports = append(s.Ports, savedPort{n.Number, n.Interface, n.MAC, n.Addresses})
		if n.Up {
			s.Up = append(s.Up, n.Number)
		}
	}
	if len(s.Ports) > 0 && !reflect.DeepEqual(s, t.saved) {
		t.file.Save(s)
		t.saved = s
	}
}

// listed returns copies of the ports that the switch shows.
func (t *table) listed() (ports []Neighbor) {
	for _, n := range t.all {
		if n.listed {
			ports = append(ports, *n)
		}
	}
	return ports
}

// restored reports whether every port that the last daemon had up is up again, with all its addresses.
// A flow that steers through the kernel needs the address of the packet's family.
func (t *table) restored() bool {
	for _, n := range t.all {
		addresses, wasUp := t.wereUp[n.Number]
		isMissing := func(a netip.Addr) bool { return !slices.Contains(n.Addresses, a) }
		if wasUp && (!n.Up || slices.ContainsFunc(addresses, isMissing)) {
			return false
		}
	}
	return true
}

// update gives every link a port. The links come with IPv4 first.
func (t *table) update(links []resolvedLink, now time.Time) {
	seen := map[*Neighbor]bool{}
	// Those that kept their MAC address choose first, so that no newcomer takes their number.
	for _, firstPass := range []bool{true, false} {
		for _, l := range links {
			n := t.find(func(n *Neighbor) bool { return n.Interface == l.Interface && n.MAC == l.mac })
			if n == nil && firstPass {
				continue
			} else if n == nil {
				n = t.allocate(l, seen)
			}
			if n == nil {
				continue
			}
			if !seen[n] {
				n.renew(l, now)
			}
			seen[n] = true
			n.Up = n.Up || l.Usable
			if !slices.Contains(n.Addresses, l.Remote) {
				n.Addresses = append(n.Addresses, l.Remote)
			}
		}
	}
	for _, n := range t.all {
		n.Up = n.Up && seen[n]
		n.listed = now.Sub(n.lastSeen) < listTime
	}
	t.save()
}

func (t *table) find(matches func(*Neighbor) bool) *Neighbor {
	if at := slices.IndexFunc(t.all, matches); at >= 0 {
		return t.all[at]
	}
	return nil
}

// allocate finds a port for a new MAC address: the one that its IP address had, a
// new one, or the one unused for longest. It returns nil if all are in use.
func (t *table) allocate(l resolvedLink, seen map[*Neighbor]bool) *Neighbor {
	if n := t.find(func(n *Neighbor) bool { return !seen[n] && n.Has(l.Interface, l.Remote) }); n != nil {
		return n
	}
	if number := uint32(flowtable.FirstNeighborPort + len(t.all)); number <= flowtable.LastNeighborPort {
		t.all = append(t.all, &Neighbor{Number: number})
		return t.all[len(t.all)-1]
	}
	if oldest := slices.MinFunc(t.all, func(a, b *Neighbor) int { return a.lastSeen.Compare(b.lastSeen) }); !seen[oldest] {
		return oldest
	}
	return nil
}
