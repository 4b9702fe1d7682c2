// Package medium is a shared radio channel made of veth pairs, with range and
// loss for each pair of stations. A frame costs as much as its sender has
// neighbours, however large the mesh. An [Air] adds airtime and contention.
package medium

//go:generate go tool bpf2go -target bpfel,bpfeb -cflags "-Wall -Werror -fno-strict-aliasing -fdebug-compilation-dir=. -I/usr/include/$MULTIARCH" -output-stem medium c medium.c

import (
	"errors"
	"fmt"
	"math"
	"net"
	"slices"
	"strings"

	"github.com/cilium/ebpf"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"meshflow/internal/netns"
	"meshflow/lab/internal/radio"
)

// Medium joins stations.
type Medium struct {
	*netns.Namespace
	LinkTable
	program *ebpf.Program
}

// A Station is an interface on the medium.
type Station struct {
	Port int // the index of its far end
	MAC  [6]byte
}

// New makes a medium for some number of stations.
func New(stations int) (*Medium, error) {
	ns, err := netns.New()
	if err != nil {
		return nil, err
	}
	var objects cObjects
	spec, err := loadC()
	if err == nil {
		spec.Maps[cMapStations].MaxEntries = uint32(4*stations + 16) // not every interface is a port
		err = errors.Join(spec.LoadAndAssign(&objects, nil), ns.Sysctl("ipv6/conf/default/disable_ipv6", "1"))
	}
	if err != nil {
		return nil, errors.Join(fmt.Errorf("make the medium: %w", err), objects.Close(), ns.Close())
	}
	return &Medium{ns, LinkTable{objects.Stations}, objects.Forward}, nil
}

// Close ends the medium, and with it all its stations' interfaces.
func (m *Medium) Close() error {
	return errors.Join(m.Namespace.Close(), m.LinkTable.Close(), m.program.Close())
}

// connect joins a port to a station's interface in the way that a hook needs.
func (m *Medium) connect(port, end *netns.End, hook string) error {
	ends := []*netns.End{port, end}
	if hook == "xdp-generic" { // it skips frames that tc has redirected, until they have crossed a bridge
		ends = []*netns.End{port, {In: m.Namespace, Name: "a" + port.Name}, {In: m.Namespace, Name: "b" + port.Name}, end}
	}
	for pair := range slices.Chunk(ends, 2) {
		err := netns.Connect(pair[0], pair[1])
		if err == nil && strings.HasPrefix(hook, "xdp") {
			err = errors.Join(pair[0].PrepareForXDP(), pair[1].PrepareForXDP())
		}
		if err != nil || len(ends) == 2 {
			return err
		}
	}
	return m.Do(func() error {
		bridge := &netlink.Bridge{LinkAttrs: netlink.LinkAttrs{Name: "c" + port.Name, Flags: net.FlagUp}, MulticastSnooping: new(false)}
		err := netlink.LinkAdd(bridge)
		for _, member := range ends[1:3] {
			err = errors.Join(err, netlink.LinkSetMaster(&netlink.Device{LinkAttrs: netlink.LinkAttrs{Index: member.Index}}, bridge))
		}
		return err
	})
}

// Add makes an interface on the medium, suited to a value of --hook. It has no links yet.
func (m *Medium) Add(end *netns.End, hook string) (Station, error) {
	port := &netns.End{In: m.Namespace, Name: fmt.Sprintf("p%x", []byte(end.MAC))}
	if err := m.connect(port, end, hook); err != nil {
		return Station{}, err
	}
	return Station{port.Index, [6]byte(end.MAC)}, m.Do(func() error {
		return errors.Join(
			netlink.QdiscAdd(&netlink.Clsact{QdiscAttrs: netlink.QdiscAttrs{LinkIndex: port.Index, Parent: netlink.HANDLE_CLSACT}}),
			netlink.FilterAdd(&netlink.BpfFilter{
				FilterAttrs: netlink.FilterAttrs{LinkIndex: port.Index, Parent: netlink.HANDLE_MIN_INGRESS, Protocol: unix.ETH_P_ALL},
				Fd:          m.program.FD(), Name: "medium", DirectAction: true,
			}),
		)
	})
}

// A LinkTable says which stations receive each one's frames, and with what loss.
type LinkTable struct{ stations *ebpf.Map }

// ID lets another process open the links.
func (s LinkTable) ID() (uint32, error) {
	info, err := s.stations.Info()
	if err != nil {
		return 0, err
	}
	id, _ := info.ID()
	return uint32(id), nil
}

// OpenLinkTable opens a running medium's link table.
func OpenLinkTable(id uint32) (LinkTable, error) {
	stations, err := ebpf.NewMapFromID(ebpf.MapID(id))
	return LinkTable{stations}, err
}

// Close closes the map's descriptor.
func (s LinkTable) Close() error { return s.stations.Close() }

func (s LinkTable) edit(station Station, change func(*cStation) error) error {
	var record cStation
	if err := s.stations.Lookup(uint32(station.Port), &record); err != nil {
		return err
	}
	if err := change(&record); err != nil {
		return err
	}
	return s.stations.Put(uint32(station.Port), &record)
}

// AddLink adds one direction of a link, with a delivery ratio.
func (s LinkTable) AddLink(from, to Station, delivery float64) error {
	return s.edit(from, func(record *cStation) error {
		if int(record.NumPeers) == len(record.Peers) {
			return fmt.Errorf("a node can have %d neighbours at most", len(record.Peers))
		}
		peer := &record.Peers[record.NumPeers]
		record.NumPeers++
		peer.Ifindex, peer.Mac = uint32(to.Port), to.MAC
		peer.BroadcastLoss = uint32((1 - delivery) * math.MaxUint32)
		peer.UnicastLoss = uint32(math.Pow(1-delivery, radio.Attempts) * math.MaxUint32)
		return nil
	})
}

// editLink changes one direction of a link.
func (s LinkTable) editLink(from, to Station, change func(record *cStation, peer uint32)) error {
	return s.edit(from, func(record *cStation) error {
		for i := range record.NumPeers {
			if int(record.Peers[i].Ifindex) == to.Port {
				change(record, i)
				return nil
			}
		}
		return errors.New("no link joins these nodes")
	})
}

// SetCut cuts or restores the link between two stations. Neither loses its carrier.
func (s LinkTable) SetCut(a, b Station, cut bool) error {
	change := func(record *cStation, peer uint32) {
		record.Peers[peer].Cut = 0
		if cut {
			record.Peers[peer].Cut = 1
		}
	}
	if err := s.editLink(a, b, change); err != nil {
		return err
	}
	return s.editLink(b, a, change)
}

// SetMTU has one direction of a link silently drop IP packets above a size. Zero lifts the limit.
func (s LinkTable) SetMTU(from, to Station, mtu int) error {
	return s.editLink(from, to, func(record *cStation, peer uint32) { record.Peers[peer].Mtu = uint32(mtu) })
}

// SetMAC has one station's frames reach another at a new address, and no longer at the old one.
func (s LinkTable) SetMAC(from, to Station, mac [6]byte) error {
	return s.editLink(from, to, func(record *cStation, peer uint32) { record.Peers[peer].Mac = mac })
}
