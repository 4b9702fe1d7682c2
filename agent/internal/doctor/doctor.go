// Package doctor looks for the faults that operators would otherwise hunt by hand, and gives the remedy for each.
package doctor

import (
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"meshflow/agent/internal/api"
	"meshflow/agent/internal/config"
	"meshflow/agent/internal/protocol"
	"meshflow/babel"
	"meshflow/internal/ifname"
	"meshflow/olsr"
	"meshflow/olsr/wire"
)

// Facts are what the daemon knows.
type Facts struct {
	Config       *config.Config
	Status       api.Status
	Neighbors    []api.Neighbor
	Routing      protocol.Snapshot
	Withheld     []api.RefusedRoute // the router's own announcements
	Metric       olsr.Metric
	OtherMetrics map[olsr.Hop]olsr.Metric
}

type examination struct {
	Facts
	findings []api.Finding
}

// Examine also reads the firewall, the radios and the TLS files. It finds nothing on a healthy router.
func Examine(f Facts, now time.Time) []api.Finding {
	e := &examination{Facts: f, findings: []api.Finding{}}
	e.checkSettings()
	e.checkInterfaces()
	e.checkFirewall()
	e.checkRadios()
	e.checkLinks()
	e.checkMetrics()
	e.checkAddresses()
	e.checkBabelAddress()
	e.checkHooks()
	e.checkCertificates(now)
	e.checkAuthentication()
	e.checkPolicy()
	e.checkIsolation()
	return e.findings
}

// maxOfEachCheck keeps a hub's report short.
const maxOfEachCheck = 10

func (e *examination) report(check, problem, remedy string) {
	finding := api.Finding{Check: check, Problem: problem, Remedy: remedy}
	if e.count(check) < maxOfEachCheck && !slices.Contains(e.findings, finding) {
		e.findings = append(e.findings, finding)
	}
}

func (e *examination) count(check string) (count int) {
	for _, f := range e.findings {
		if f.Check == check {
			count++
		}
	}
	return count
}

func (e *examination) checkSettings() {
	if e.Status.ConfigError != "" {
		e.report("settings", "The config files are not in force: "+strings.ReplaceAll(e.Status.ConfigError, "\n", "; "),
			"Correct them and run `meshflow reload`. After a reboot the router would start from them.")
	}
	if drain := e.Status.Drain; drain != nil && drain.Draining {
		e.report("drain", "The router is drained, so traffic avoids it.", "Run `meshflow undrain` when the maintenance is over.")
	}
	for _, file := range e.Status.Unsaved {
		e.report("state", fmt.Sprintf("%s cannot be written: %s", file.Path, file.Error), "Make room in its file system.")
	}
}

func (e *examination) checkInterfaces() {
	for _, i := range e.Status.Interfaces {
		switch i.State {
		case "missing":
			e.report("interface", fmt.Sprintf("The interface %s does not exist.", i.Name),
				"Check its name with `ip link`. Name tunnels that come and go by a pattern, such as 'wg_*'.")
		case "down":
			e.report("interface", fmt.Sprintf("The interface %s is down, or has no carrier.", i.Name), "Bring it up, or check its cable.")
		case "no address":
			if e.Routing.Interfaces.Babel[i.Name] {
				e.report("interface", fmt.Sprintf("The interface %s has no link-local IPv6 address for Babel.", i.Name),
					fmt.Sprintf("Turn IPv6 on there. A tunnel needs one by hand, as with `ip address add fe80::1/64 dev %s`.", i.Name))
				continue
			}
			e.report("interface", fmt.Sprintf("The interface %s has no address for OLSR.", i.Name),
				"Give it an IPv4 address or a global IPv6 address.")
		}
	}
	for _, failed := range e.Routing.Failed {
		daemon, remedy := "olsrd", "Stop and disable it, or stop meshflow and run `meshflow takeover`."
		if failed.Destination.Port() == babel.Port {
			daemon, remedy = "babeld or BIRD", "Stop and disable it."
		}
		e.report("port", fmt.Sprintf("Another program has UDP port %d on %s, most likely %s.",
			failed.Destination.Port(), failed.Interface, daemon), remedy)
	}
}

func (e *examination) checkRadios() {
	for _, name := range e.Routing.Interfaces.Mesh {
		if i := e.Routing.Interfaces.ByName[name]; i.Ethernet && i.ForwardsMeshFrames() {
			e.report("802.11s", fmt.Sprintf("%s forwards frames by itself, so distant routers look like neighbours.", name),
				fmt.Sprintf("Run `iw dev %s set mesh_param mesh_fwding=0`. ", name)+
					"On OpenWrt, set `option mesh_fwding '0'` in its wifi-iface.")
		}
	}
}

func (e *examination) checkLinks() {
	// A router at the edge of range is often heard one way, and a new link begins at 0.5.
	const heardWell = 0.8
	for _, n := range e.Neighbors {
		_, otherMetric := e.OtherMetrics[olsr.Hop{Interface: n.Interface, Gateway: n.LinkAddress}]
		port := wire.Port
		if n.Babel != nil {
			port = babel.Port
		}
		if n.State == "one-way" && n.LQ >= heardWell && !otherMetric {
			e.report("one-way", fmt.Sprintf("This router hears %v on %s, but is not heard there.", n.LinkAddress, n.Interface),
				fmt.Sprintf("Open UDP port %d in that router's firewall. If it is open, check this router's transmit power and antenna.",
					port))
		}
		if n.PathMTU > 0 {
			e.report("narrow", fmt.Sprintf("The link to %v on %s drops packets above %d bytes.", n.Address, n.Interface, n.PathMTU),
				fmt.Sprintf("Repair the link, or run `ip link set %s mtu %d` at both of its ends.", ifname.Device(n.Interface), n.PathMTU))
		}
	}
}

func (e *examination) checkMetrics() {
	byAddress := func(a, b olsr.Hop) int { return a.Gateway.Compare(b.Gateway) }
	for _, hop := range slices.SortedFunc(maps.Keys(e.OtherMetrics), byAddress) {
		theirs := e.OtherMetrics[hop]
		e.report("metric", fmt.Sprintf("%v on %s uses the metric %s, and this router %s.", hop.Gateway, hop.Interface, theirs, e.Metric),
			fmt.Sprintf("All routers must agree. Set --olsr-metric %s here, or change that router.", theirs))
	}
}

func (e *examination) checkAddresses() {
	for _, o := range e.Status.OLSR {
		for _, c := range o.Conflicts {
			problem := fmt.Sprintf("Several routers use the address %v.", c.Address)
			if c.Own {
				problem = fmt.Sprintf("Another router uses this router's address %v.", c.Address)
			}
			remedy := "Give one of them another address."
			if len(c.Neighbors) > 0 {
				remedy += fmt.Sprintf(" Their neighbours are %v.", c.Neighbors)
			}
			e.report("duplicate", problem, remedy)
		}
	}
}

func (e *examination) checkBabelAddress() {
	if b := e.Status.Babel; b != nil && len(b.MainAddresses) == 0 {
		e.report("address", "Babel announces no address of this router, so its links are not probed, and no controller can serve it.",
			"Give lo or a mesh interface an address, and see that no babel-import rule denies it.")
	}
}

func (e *examination) checkHooks() {
	const remedy = "The kernel still routes. The manual's troubleshooting page has each cause, under \"Flows have no effect\"."
	wanted := e.Config.Hook
	if wanted == "off" {
		return
	}
	if !e.Status.Datapath.Running {
		e.report("hook", "The datapath is off: "+e.Status.Datapath.Reason, remedy)
		return
	}
	for _, i := range e.Status.Interfaces {
		// Under auto, tc is the normal hook of most hardware. A tunnel can have no other.
		fellBack := wanted != "auto" && i.Hook != wanted && e.Routing.Interfaces.ByName[i.Name].Ethernet
		switch {
		case i.State == "missing":
		case i.Hook == "off":
			e.report("hook", fmt.Sprintf("The datapath does not run on %s: %s", i.Name, i.Reason), remedy)
		case fellBack:
			e.report("hook", fmt.Sprintf("%s has fallen back from %s to %s: %s", i.Name, wanted, i.Hook, i.Reason),
				"Remove the cause, or set --hook auto. Flows still work.")
		}
	}
}

// checkIsolation comes last, for a router that hears nobody and has no other fault to explain that.
func (e *examination) checkIsolation() {
	const timeToMeet = 10
	if len(e.findings) > 0 || len(e.Neighbors) > 0 || !e.Config.HasMesh() || e.Status.UptimeSeconds < timeToMeet {
		return
	}
	if len(e.Routing.Interfaces.Mesh) == 0 {
		e.report("interface", fmt.Sprintf("No interface matches %q.", e.Config.MeshInterfaces()), "Check the patterns against `ip link`.")
		return
	}
	e.report("neighbours", "This router hears no neighbour.",
		"Check that the radio has peers with `iw dev IF station dump`, "+
			"and that OLSR or Babel arrives with `tcpdump -ni IF udp port 698 or 6696`.")
}
