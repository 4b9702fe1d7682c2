package names

import (
	"cmp"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"time"

	"meshflow/olsr"
)

// A Snapshot is the records and the topology from which the files are rendered.
type Snapshot struct {
	*Directory
	Families []Family
}

// A Family is the mesh of one address family, and what the router announces in it.
type Family struct {
	*olsr.Snapshot
	Own []Record
}

const heading = "### written by meshflow, which overwrites any changes\n\n"

// RouterNames returns each router's name by its main address. One that was renamed has its new name.
func (s Snapshot) RouterNames() map[netip.Addr]string {
	names := map[netip.Addr]string{}
	for main, entries := range s.Routers {
		var latest time.Duration
		for _, e := range entries {
			if e.Kind == Host && e.Addr == main && e.Until > latest {
				names[main], latest = e.Text, e.Until
			}
		}
	}
	for _, f := range s.Families {
		if at := slices.IndexFunc(f.Own, func(r Record) bool { return r.Kind == Host && r.Addr == f.Main }); at >= 0 {
			names[f.Main] = f.Own[at].Text
		}
	}
	return names
}

// Hosts returns the hosts file. A router's further addresses are mid1.NAME, mid2.NAME and so on.
func (s Snapshot) Hosts(suffix, added string) string {
	var b strings.Builder
	b.WriteString(heading + "127.0.0.1\tlocalhost\n::1\t\tlocalhost\n\n")
	if added != "" {
		b.WriteString(strings.TrimRight(added, "\n") + "\n\n### olsr names ###\n\n")
	}
	for _, f := range s.Families {
		for _, r := range f.Own {
			if r.Kind == Host {
				fmt.Fprintf(&b, "%v\t%s%s\t# myself\n", r.Addr, r.Text, suffix)
			}
		}
	}
	for main, r := range s.all(Host) {
		fmt.Fprintf(&b, "%v\t%s%s\t# %v\n", r.Addr, r.Text, suffix, main)
		for _, f := range s.Families {
			if a := f.Router(r.Addr); a != nil && r.Addr == main {
				for i, alias := range a.Aliases {
					fmt.Fprintf(&b, "%v\tmid%d.%s%s\t# %v (mid #%[2]d)\n", alias.Value, i+1, r.Text, suffix, main)
				}
			}
		}
		if b.Len() > maxHostsFile {
			break
		}
	}
	return b.String()
}

// maxHostsFile bounds the hosts file, which has a line for each pair of a name and an alias.
const maxHostsFile = 4 << 20

// Services returns the services file.
func (s Snapshot) Services() string {
	var b strings.Builder
	b.WriteString(heading)
	listed := map[string]bool{} // both families announce the same
	list := func(r Record, comment string) {
		if r.Kind == Service && !listed[r.Text] {
			listed[r.Text] = true
			fmt.Fprintf(&b, "%s\t%s\n", r.Text, comment)
		}
	}
	for _, f := range s.Families {
		for _, r := range f.Own {
			list(r, "# my own service")
		}
	}
	for main, r := range s.all(Service) {
		list(r, "\t#"+main.String())
	}
	return b.String()
}

// Resolv returns a resolv.conf with the nearest DNS servers. It is "", so that the
// file stays as it is, if none is in reach or the router announces one itself.
func (s Snapshot) Resolv() string {
	const most = 3 // that resolvers use
	costs := map[netip.Addr]olsr.Cost{}
	var servers []netip.Addr
	for _, f := range s.Families {
		if slices.ContainsFunc(f.Own, func(r Record) bool { return r.Kind == DNSServer }) {
			return ""
		}
		for _, r := range s.all(DNSServer) {
			_, listed := costs[r.Addr]
			if cost, _ := f.Distance(r.Addr); cost != olsr.Unusable && !listed {
				servers = append(servers, r.Addr)
				costs[r.Addr] = cost
			}
		}
	}
	if len(servers) == 0 {
		return ""
	}
	slices.SortStableFunc(servers, func(a, b netip.Addr) int { return cmp.Compare(costs[a], costs[b]) })
	text := heading
	for _, server := range servers[:min(len(servers), most)] {
		text += "nameserver " + server.String() + "\n"
	}
	return text
}

// LatLon returns the JavaScript calls from which Freifunk's maps are drawn.
// The format holds only one mesh, so it shows that of the first family.
func (s Snapshot) LatLon() string {
	if len(s.Families) == 0 {
		return ""
	}
	var b strings.Builder
	f := s.Families[0]
	names := s.RouterNames()
	for _, a := range f.Routers {
		for _, alias := range a.Aliases {
			fmt.Fprintf(&b, "Mid('%v','%v');\n", a.Main, alias.Value)
		}
	}
	self := PositionRecord("0.000000,0.000000", false, f.Gateway())
	places := map[netip.Addr]string{}
	if at := slices.IndexFunc(f.Own, func(r Record) bool { return r.Kind == Position }); at >= 0 {
		self = f.Own[at]
		places[f.Main] = self.Text
	}
	fmt.Fprintf(&b, "Self('%v',%s,'%v','%s');\n", f.Main, self.Text, self.Addr, names[f.Main])
	for main, r := range s.all(Position) {
		if main.Is4() == f.Main.Is4() {
			places[main] = r.Text
			fmt.Fprintf(&b, "Node('%v',%s,'%v','%s');\n", main, r.Text, r.Addr, names[main])
		}
	}
	for _, a := range f.Routers {
		for _, e := range a.Edges {
			cost := "INFINITE"
			if e.Cost != olsr.Unusable {
				cost = fmt.Sprintf("%.3f", e.Cost.ETX())
			}
			link := fmt.Sprintf("Link('%v','%v',%.3f,%.3f,%s", e.To, a.Main, e.LQ, e.NLQ, cost)
			if places[a.Main] != "" && places[e.To] != "" {
				link = "P" + link + "," + places[a.Main] + "," + places[e.To]
			}
			b.WriteString(link + ");\n")
		}
	}
	return b.String()
}
