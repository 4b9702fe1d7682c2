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
	// Names has, for each of those, the names under which it belongs to the mesh: its own, or address labels such as eth0:1.
	Names map[string][]string
	// CostFactors multiply the cost of the links of interfaces that were added with one.
	CostFactors map[string]float64
}

// Select finds the mesh interfaces among a machine's.
func Select(c *config.Config, changes Changes, all map[string]kernel.Interface) Table {
	t := Table{ByName: all, Names: map[string][]string{}, CostFactors: map[string]float64{}}
	devices := slices.Sorted(maps.Keys(all))
	include := func(name string) {
		device := ifname.Device(name)
		if slices.Contains(changes.Removed, name) || slices.Contains(t.Names[device], name) || hasOtherRole(c, device) {
			return
		}
		if t.Names[device] == nil {
			if len(t.Mesh) == config.MaxMeshInterfaces {
				return
			}
			t.Mesh = append(t.Mesh, device)
		}
		t.Names[device] = append(t.Names[device], name)
	}
	for _, setting := range c.Mesh {
		if !ifname.IsPattern(setting) {
			include(setting)
			continue
		}
		for _, device := range devices {
			if ifname.Match(setting, device) && device != "lo" {
				include(device)
			}
		}
	}
	for _, added := range changes.Added {
		include(added.Name)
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
func (t Table) IsMesh(device string) bool { return t.Names[device] != nil }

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

// Works reports whether some mesh interface is up, and has an address of one of the families.
func (t Table) Works(families []string) bool {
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
