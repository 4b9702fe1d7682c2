package interfaces

import (
	"maps"
	"net/netip"
	"slices"

	"meshflow/agent/internal/config"
	"meshflow/agent/internal/kernel"
	"meshflow/internal/ifname"
)

// A Table is all of the machine's interfaces at one moment, and which of them belong to the mesh.
type Table struct {
	ByName map[string]kernel.Interface // a missing one reads as down
	// Mesh lists the mesh's devices in the order of the settings. One that they name in full is listed even while it is missing.
	Mesh []string
	// Names has, for each of those that OLSR runs on, the names under which it does: its own, or address labels such as eth0:1.
	Names map[string][]string
	// Babel has those that Babel runs on.
	Babel map[string]bool
	// CostFactors multiply the cost of the links of interfaces that were added with one.
	CostFactors map[string]float64
}

// Select finds the mesh interfaces among a machine's.
func Select(c *config.Config, changes Changes, all map[string]kernel.Interface) Table {
	t := Table{ByName: all, Names: map[string][]string{}, Babel: map[string]bool{}, CostFactors: map[string]float64{}}
	devices := slices.Sorted(maps.Keys(all))
	include := func(name string, forBabel bool) {
		device := ifname.Device(name)
		isFull := !t.IsMesh(device) && len(t.Mesh) == config.MaxMeshInterfaces
		if isFull || slices.Contains(changes.Removed, name) || hasOtherRole(c, device) {
			return
		}
		if !t.IsMesh(device) {
			t.Mesh = append(t.Mesh, device)
		}
		if forBabel {
			t.Babel[device] = true
		} else if !slices.Contains(t.Names[device], name) {
			t.Names[device] = append(t.Names[device], name)
		}
	}
	for at, setting := range c.MeshInterfaces() {
		forBabel := at >= len(c.Mesh)
		if !ifname.IsPattern(setting) {
			include(setting, forBabel)
			continue
		}
		for _, device := range devices {
			if ifname.Match(setting, device) && device != "lo" {
				include(device, forBabel)
			}
		}
	}
	for _, added := range changes.Added {
		include(added.Name, len(c.Mesh) == 0)
		if added.CostFactor > 1 {
			t.CostFactors[added.Name] = added.CostFactor
		}
	}
	return t
}

func hasOtherRole(c *config.Config, device string) bool {
	return slices.Contains(c.SwitchPorts, device) || slices.Contains(c.Multicast, device) || device == c.Gateway.Uplink
}

// IsMesh reports whether a device belongs to the mesh.
func (t Table) IsMesh(device string) bool { return t.Names[device] != nil || t.Babel[device] }

// LinkLocal returns the address from which Babel may speak on a device, or the zero value. Of several it takes the lowest.
func (t Table) LinkLocal(device string) (lowest netip.Addr) {
	i := t.ByName[device]
	for _, a := range i.Addresses {
		if i.Up && a.Is6() && a.IsLinkLocalUnicast() && !a.Tentative && (!lowest.IsValid() || a.Less(lowest)) {
			lowest = a.Addr
		}
	}
	return lowest
}

// Usable lists the addresses of a family from which a protocol may speak under a name of Names. It is empty while the device is down.
func (t Table) Usable(name, family string) (usable []kernel.Address) {
	device := ifname.Device(name)
	i, names := t.ByName[device], t.Names[device]
	for _, a := range i.Addresses {
		var fits bool
		switch {
		case a.Is6(): // which has no labels, so the device's first name takes it
			fits = a.Stable && name == names[0]
		case name != device:
			fits = a.Label == name
		default:
			fits = a.Stable && (a.Label == device || !slices.Contains(names, a.Label))
		}
		if fits && i.Up && kernel.Family(a.Addr) == family {
			usable = append(usable, a)
		}
	}
	return usable
}

// Works reports whether some mesh interface is up, and has an address for Babel, or for OLSR in one of its families.
func (t Table) Works(families []string) bool {
	for device := range t.Babel {
		if t.LinkLocal(device).IsValid() {
			return true
		}
	}
	for _, names := range t.Names {
		for _, name := range names {
			if slices.ContainsFunc(families, func(family string) bool { return len(t.Usable(name, family)) > 0 }) {
				return true
			}
		}
	}
	return false
}

// LocalAddresses lists the addresses that the router takes for its own, broadcast addresses included, in order.
func (t Table) LocalAddresses() (all []netip.Addr) {
	for _, i := range t.ByName {
		for _, a := range i.Addresses {
			all = append(all, a.Addr)
			if a.Broadcast.IsValid() {
				all = append(all, a.Broadcast)
			}
		}
	}
	slices.SortFunc(all, netip.Addr.Compare)
	return all
}
