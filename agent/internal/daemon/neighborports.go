package daemon

import (
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/netip"
	"os"
	"slices"
	"time"

	"meshflow/agent/internal/statefile"
	"meshflow/flowtable"
	"meshflow/olsr"
)

const (
	stateVersion = 1
	// A port that has been down this long is no longer shown. It keeps its number.
	portLinger = 10 * time.Minute
)

// state is the file that lets ports keep their numbers across restarts.
type state struct {
	Version int             `json:"version"`
	Ports   []*neighborPort `json:"ports"`
	Up      []uint32        `json:"up,omitempty"`
}

// A neighborPort is a neighbour's interface as seen from one of ours. It
// serves both address families, since a frame does not say which link it is on.
type neighborPort struct {
	Number    uint32       `json:"number"`
	Interface string       `json:"interface"`
	MAC       macAddress   `json:"mac"`
	Addresses []netip.Addr `json:"addresses"`

	neighbor netip.Addr
	up       bool
	shown    bool
	lastSeen time.Time
}

type macAddress [6]byte

func (m macAddress) String() string               { return net.HardwareAddr(m[:]).String() }
func (m macAddress) MarshalText() ([]byte, error) { return []byte(m.String()), nil }

func (m *macAddress) UnmarshalText(text []byte) error {
	mac, err := net.ParseMAC(string(text))
	copy(m[:], mac)
	return err
}

// name fits OpenFlow's 15 bytes.
func (n *neighborPort) name() string {
	if n.Addresses[0].Is4() {
		return n.Addresses[0].String()
	}
	return fmt.Sprint("mesh", n.Number)
}

// renew starts the port's description afresh. It stays known by its IPv4
// address while only IPv6 is heard, as when a link dies in one family first.
func (n *neighborPort) renew(s sighting, now time.Time) {
	old := *n
	*n = neighborPort{Number: n.Number, Interface: s.Interface, MAC: s.mac, neighbor: s.Neighbor, lastSeen: now}
	if s.Remote.Is6() && old.MAC == s.mac && old.neighbor.Is4() {
		n.neighbor, n.Addresses = old.neighbor, []netip.Addr{old.Addresses[0]}
	}
}

// A sighting is a symmetric link whose link-layer address is known.
type sighting struct {
	olsr.Link
	mac macAddress
}

type neighborPorts struct {
	path   string
	log    *slog.Logger
	all    []*neighborPort // the one at index i has number FirstNeighborPort+i
	saved  string
	wereUp []uint32 // when the file was last saved by a predecessor
}

func loadNeighborPorts(path string, log *slog.Logger) *neighborPorts {
	ports := &neighborPorts{path: path, log: log}
	saved, err := readState(path)
	if ports.all, ports.wereUp = saved.Ports, saved.Up; err != nil && !errors.Is(err, os.ErrNotExist) {
		aside := path + ".unread"
		log.Warn("cannot use the saved port numbers; numbering afresh", "error", errors.Join(err, os.Rename(path, aside)), "kept_as", aside)
	}
	return ports
}

func readState(path string) (state, error) {
	text, err := os.ReadFile(path)
	if err != nil {
		return state{}, err
	}
	var s state
	if err := json.Unmarshal(text, &s); err != nil {
		return state{}, err
	}
	if s.Version != stateVersion {
		return state{}, fmt.Errorf("version %d is not %d", s.Version, stateVersion)
	}
	for i, n := range s.Ports {
		if n == nil || n.Number != uint32(flowtable.FirstNeighborPort+i) || n.Number > flowtable.LastNeighborPort {
			return state{}, fmt.Errorf("entry %d is not port %d", i+1, flowtable.FirstNeighborPort+i)
		}
	}
	return s, nil
}

func (ps *neighborPorts) listed() []*neighborPort {
	return slices.DeleteFunc(slices.Clone(ps.all), func(n *neighborPort) bool { return !n.shown })
}

func (ps *neighborPorts) up() (numbers []uint32) {
	for _, n := range ps.all {
		if n.up {
			numbers = append(numbers, n.Number)
		}
	}
	return numbers
}

// allBack reports whether every port that a predecessor had up is up again.
func (ps *neighborPorts) allBack() bool {
	up := ps.up()
	return !slices.ContainsFunc(ps.wereUp, func(number uint32) bool { return !slices.Contains(up, number) })
}

// update gives every sighting a port. Sightings come with IPv4 first.
func (ps *neighborPorts) update(sightings []sighting, now time.Time) {
	seen := map[*neighborPort]bool{}
	// Those that kept their MAC address choose first, so that no newcomer takes their number.
	for _, familiar := range []bool{true, false} {
		for _, s := range sightings {
			n := ps.find(func(n *neighborPort) bool { return n.Interface == s.Interface && n.MAC == s.mac })
			if n == nil && familiar {
				continue
			} else if n == nil {
				n = ps.adopt(s, seen)
			}
			if !seen[n] {
				n.renew(s, now)
			}
			if seen[n], n.up = true, n.up || s.Cost != olsr.Unusable; !slices.Contains(n.Addresses, s.Remote) {
				n.Addresses = append(n.Addresses, s.Remote)
			}
		}
	}
	for _, n := range ps.all {
		n.up, n.shown = n.up && seen[n], now.Sub(n.lastSeen) < portLinger
	}
	ps.save()
}

func (ps *neighborPorts) find(test func(*neighborPort) bool) *neighborPort {
	if at := slices.IndexFunc(ps.all, test); at >= 0 {
		return ps.all[at]
	}
	return nil
}

// adopt finds a port for a new MAC address: the one that its IP address had, a
// new one, or the one unused for longest. There are more numbers than OLSR has links.
func (ps *neighborPorts) adopt(s sighting, seen map[*neighborPort]bool) *neighborPort {
	if n := ps.find(func(n *neighborPort) bool {
		return !seen[n] && n.Interface == s.Interface && slices.Contains(n.Addresses, s.Remote)
	}); n != nil {
		return n
	}
	if number := uint32(flowtable.FirstNeighborPort + len(ps.all)); number <= flowtable.LastNeighborPort {
		ps.all = append(ps.all, &neighborPort{Number: number})
		return ps.all[len(ps.all)-1]
	}
	return slices.MinFunc(ps.all, func(a, b *neighborPort) int { return a.lastSeen.Compare(b.lastSeen) })
}

func (ps *neighborPorts) save() {
	text, err := json.Marshal(state{stateVersion, ps.all, ps.up()})
	if len(ps.all) == 0 || string(text) == ps.saved {
		return
	}
	if err == nil {
		err = statefile.Write(ps.path, text)
	}
	if ps.saved = string(text); err != nil {
		ps.log.Warn("cannot save the port numbers", "error", err)
	}
}

// snapshot returns the listed ports for another goroutine.
func (ps *neighborPorts) snapshot() (ports []neighborPort) {
	for _, n := range ps.listed() {
		ports = append(ports, *n)
	}
	return ports
}
