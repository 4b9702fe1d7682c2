package status

import (
	"bufio"
	"cmp"
	"fmt"
	"iter"
	"net/netip"
	"slices"
	"time"

	"meshflow/olsr"
)

// A Report is what one olsrd process would know: the mesh of one address family.
type Report struct {
	*olsr.Snapshot
	SmartGateways []SmartGateway
	Devices       func() []Device // queries drivers, so it is called only if needed

	Version, ConfigChecksum   string
	PID                       int
	Time                      time.Time
	Uptime                    time.Duration
	RouteTable, RouteProtocol int
}

// A Device is a mesh interface.
type Device struct {
	olsr.Interface // only its name, unless it is up
	Up, Wireless   bool
	Index          int
	Netmask        netip.Addr // IPv4 only
	Destination    netip.Addr // of OLSR's packets
}

// payload is what olsrd calls the MTU.
func (d Device) payload() int {
	if d.Addr.Is4() {
		return d.MTU - 28
	}
	return d.MTU - 62
}

// A table is something that jsoninfo and txtinfo can be asked for.
type table struct {
	jsonPath, textPath string
	groups             []string // further paths that include it
	json               func(*Report) (key string, value any)
	text               func(*Report, *bufio.Writer)
}

var (
	runtime   = []string{"runtime"}
	startup   = []string{"startup"}
	neighbors = []string{"runtime", "neighbours"}
)

var tables = [...]table{
	{"neighbors", "nei", neighbors, (*Report).jsonNeighbors, (*Report).textNeighbors},
	{"links", "lin", neighbors, (*Report).jsonLinks, (*Report).textLinks},
	{"routes", "rou", runtime, (*Report).jsonRoutes, (*Report).textRoutes},
	{"hna", "hna", runtime, (*Report).jsonHNA, (*Report).textHNA},
	{"mid", "mid", runtime, (*Report).jsonMID, (*Report).textMID},
	{"topology", "top", runtime, (*Report).jsonTopology, (*Report).textTopology},
	{"gateways", "gat", runtime, (*Report).jsonGateways, (*Report).textGateways},
	{"interfaces", "int", runtime, (*Report).jsonInterfaces, (*Report).textInterfaces},
	{"2hop", "2ho", runtime, (*Report).jsonTwoHop, (*Report).textTwoHop},
	{"sgw", "sgw", runtime, (*Report).jsonTunnels, (*Report).textTunnels},
	{"pudposition", "", runtime, (*Report).jsonPosition, nil},
	{"version", "ver", startup, (*Report).jsonVersion, (*Report).textVersion},
	{"config", "", startup, (*Report).jsonConfig, nil},
	{"plugins", "", startup, (*Report).jsonPlugins, nil},
}

// mutualEdges yields the edges that both ends advertise.
func (r *Report) mutualEdges(from olsr.Advertisement) iter.Seq[olsr.TimedEdge] {
	return func(yield func(olsr.TimedEdge) bool) {
		for _, e := range from.Edges {
			to := r.Router(e.To)
			if to == nil {
				continue
			}
			_, mutual := slices.BinarySearchFunc(to.Edges, from.Main, compareTarget)
			if mutual && !yield(e) {
				return
			}
		}
	}
}

func compareTarget(e olsr.TimedEdge, a netip.Addr) int { return e.To.Compare(a) }

// othersWithAliases yields the rows of olsrd's MID table.
func (r *Report) othersWithAliases(yield func(olsr.Advertisement) bool) {
	for _, a := range r.Routers {
		if a.Main != r.Main && len(a.Aliases) > 0 && !yield(a) {
			return
		}
	}
}

func (r *Report) revision() string { return "meshflow " + r.Version }

// algorithm is olsrd's LinkQualityAlgorithm, which it leaves empty unless it is set.
func (r *Report) algorithm() string {
	return either(r.Config.Metric == olsr.MetricETXEther, string(r.Config.Metric), "")
}

// What olsrd shows as the cost of an unusable link, and of no path.
const brokenLink, brokenRoute = 1 << 22, 1<<32 - 1

func linkCost(c olsr.Cost) float64  { return either(c == olsr.Unusable, brokenLink, c.ETX()) }
func routeCost(c olsr.Cost) float64 { return either(c == olsr.Unusable, brokenRoute, c.ETX()) }

func costText(c olsr.Cost) string {
	return either(c == olsr.Unusable, "INFINITE", fmt.Sprintf("%.3f", c.ETX()))
}

func either[T any](condition bool, yes, no T) T {
	if condition {
		return yes
	}
	return no
}

// orZero returns a, or else the unspecified address of the report's family.
func (r *Report) orZero(a netip.Addr) netip.Addr {
	return cmp.Or(a, either(r.Main.Is4(), netip.IPv4Unspecified(), netip.IPv6Unspecified()))
}
