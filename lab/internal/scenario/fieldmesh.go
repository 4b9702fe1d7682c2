package scenario

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/netip"
	"slices"
	"strings"
	"time"

	"meshflow/lab/internal/load"
	"meshflow/lab/internal/mesh"
	"meshflow/lab/internal/topology"
)

const backhaulMTU = 1420

// A fieldMesh is set up as operators' meshes are. All addresses are /32 and /128, and all firewalls drop by default.
//
//	client -- remote ==tun, MTU 1420== relay -- east (NAT gateway, controller)
//	                                   |   \--- west (NAT gateway)
//	                       client -- house
//	                                   \-- client in a second subnet of the mesh interface, behind NAT
//
// The gateways are equally far from all other routers.
type fieldMesh struct {
	*mesh.Mesh
	remote, relay, house *mesh.Node
	gateways             []fieldGateway
	clients              []fieldClient
	internet             *mesh.Host
	server               *load.Downloads
}

type fieldGateway struct {
	*mesh.Node
	*mesh.Uplink
	name string
}

type fieldClient struct {
	*mesh.Host
	name      string
	router    *mesh.Node
	announced bool // else its router masquerades it
	pathMTU   int  // of the narrowest link to the Internet
}

// fieldRadioLinks leaves out the backhaul, which is not on the medium.
func fieldRadioLinks() *topology.Graph {
	return topology.New(5, [2]int{2, 3}, [2]int{2, 4}, [2]int{2, 5})
}

func buildFieldMesh(m *mesh.Mesh) (*fieldMesh, error) {
	f := &fieldMesh{Mesh: m, remote: m.Nodes[0], relay: m.Nodes[1], house: m.Nodes[2]}
	if err := forEach(m.Nodes, (*mesh.Node).UseHostAddresses); err != nil {
		return nil, err
	}
	if err := errors.Join(m.AddBackhaul(f.remote, f.relay, backhaulMTU), f.addGateways(), f.addClients()); err != nil {
		return nil, err
	}
	return f, forEach(m.Nodes, func(n *mesh.Node) error {
		_, err := n.Run("nft", f.firewall(n))
		return err
	})
}

func (f *fieldMesh) addGateways() (err error) {
	f.internet, err = f.AddInternet()
	if err != nil {
		return err
	}
	for i, name := range []string{"east", "west"} {
		n := f.Nodes[3+i]
		uplink, err := n.AddUplink(f.internet, true)
		if err != nil {
			return err
		}
		f.gateways = append(f.gateways, fieldGateway{n, uplink, name})
	}
	return nil
}

func (f *fieldMesh) addClients() error {
	remote, err1 := f.remote.AddClient()
	house, err2 := f.house.AddClient()
	shared, err3 := f.house.AddClientOnMeshInterface()
	if err := errors.Join(err1, err2, err3); err != nil {
		return err
	}
	f.clients = []fieldClient{
		{Host: remote, name: "remote", router: f.remote, announced: true, pathMTU: backhaulMTU},
		{Host: house, name: "house", router: f.house, announced: true, pathMTU: 1500},
		{Host: shared, name: "shared", router: f.house, pathMTU: 1500},
	}
	// Nobody announces that subnet, but any neighbour can guess it.
	return f.relay.RouteVia(f.house, shared)
}

func (f *fieldMesh) controllerNode() *mesh.Node { return f.gateways[0].Node }

// fieldRuleset opens what the manual asks for, and what IPv6 and the clients need on any router.
const fieldRuleset = `
define mesh = { "mesh0", "tun0" }
table inet firewall {
	counter unasked {}
	chain input {
		type filter hook input priority filter; policy drop;
		iifname "lo" accept
		ct state established,related accept
		icmpv6 type { nd-neighbor-solicit, nd-neighbor-advert } accept
		iifname $mesh udp dport 698 accept
	}
	chain forward {
		type filter hook forward priority filter; policy drop;
		ct state established,related accept
		jump private
		iifname $mesh oifname $mesh accept
		iifname "lan" oifname $mesh accept
		iifname $mesh oifname "wan" accept
		goto refuse
	}
	chain private {}
	chain refuse {
		udp dport %d counter name unasked
		drop
	}
	chain postrouting {
		type nat hook postrouting priority srcnat;
	}
}
`

func (f *fieldMesh) firewall(n *mesh.Node) string {
	lines := []string{fmt.Sprintf(fieldRuleset, unaskedPort)}
	addRule := func(format string, args ...any) {
		lines = append(lines, "add rule inet firewall "+fmt.Sprintf(format, args...))
	}
	if n == f.controllerNode() {
		addRule("input iifname $mesh tcp dport %d accept", mesh.ControllerPort)
	}
	for _, c := range f.clients {
		if c.router != n || c.announced {
			continue
		}
		for family, protocol := range []string{"ip", "ip6"} {
			addRule("private %s daddr %v goto refuse", protocol, c.Subnets()[family])
			addRule("postrouting %s saddr %v %[1]s daddr != %[2]v masquerade", protocol, c.Subnets()[family])
		}
	}
	return strings.Join(lines, "\n")
}

func (f *fieldMesh) routerFlags(n *mesh.Node) []string {
	flags := []string{"--discovery-trust", "any"}
	if n == f.house { // its mesh interface has two addresses in each family
		flags = append(flags, "--olsr-main-address", n.IPv4.String(), "--olsr-main-address", n.IPv6.String())
	}
	if n == f.remote || n == f.relay {
		flags = append(flags, "--mesh", mesh.BackhaulInterface)
	}
	if slices.ContainsFunc(f.gateways, func(g fieldGateway) bool { return g.Node == n }) {
		flags = append(flags, "--announce", "0.0.0.0/0", "--announce", "::/0")
	}
	for _, c := range f.clients {
		if c.router == n && c.announced {
			flags = append(flags, c.Announce()...)
		}
	}
	return flags
}

func (f *fieldMesh) startRouters(ctx context.Context) error {
	if err := forEach(f.Nodes, func(n *mesh.Node) error { return n.StartDaemon("meshflow", f.routerFlags(n)...) }); err != nil {
		return err
	}
	if err := awaitDatapath(ctx, f.Mesh, f.Nodes...); err != nil {
		return err
	}
	return f.Await(ctx, time.Minute, func() error { return forEach(f.Nodes, f.hasAllRoutes) })
}

// hasAllRoutes fails unless a router has routes to all others, to their clients and to the Internet.
func (f *fieldMesh) hasAllRoutes(n *mesh.Node) error {
	wanted := []netip.Prefix{netip.MustParsePrefix("0.0.0.0/0"), netip.MustParsePrefix("::/0")}
	for _, other := range without(f.Nodes, n) {
		wanted = append(wanted, netip.PrefixFrom(other.IPv4, 32), netip.PrefixFrom(other.IPv6, 128))
	}
	for _, c := range f.clients {
		if c.announced {
			wanted = append(wanted, c.Subnets()...)
		}
	}
	return n.HasRoutes(wanted)
}

// startController returns when the controller knows every link, the backhaul too, and both uplinks.
func (f *fieldMesh) startController(ctx context.Context) error {
	withBackhaul := fieldRadioLinks()
	withBackhaul.Links = append(withBackhaul.Links, topology.Link{A: 0, B: 1, AtoB: 1, BtoA: 1})
	whole := &mesh.Mesh{Graph: withBackhaul, Nodes: f.Nodes}
	if _, err := startController(ctx, whole, f.controllerNode(), len(f.Nodes), time.Minute); err != nil {
		return err
	}
	return f.Await(ctx, time.Minute, f.controllerKnowsUplinks)
}

func (f *fieldMesh) controllerKnowsUplinks() error {
	type gateway struct{ Uplink *struct{} }
	var answer struct{ Gateways []gateway }
	if err := f.controllerNode().API(http.MethodGet, "/api/v1/gateways", nil, &answer); err != nil {
		return err
	}
	known := countFunc(answer.Gateways, func(g gateway) bool { return g.Uplink != nil })
	want := 2 * len(f.gateways)
	return expect(known == want, "the controller knows %d uplinks of %d in both families", known, want)
}
