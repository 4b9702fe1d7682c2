package status

import (
	"cmp"
	"context"
	"math"
	"net/netip"
	"slices"
	"time"

	"meshflow/olsr"
	"meshflow/olsr/wire"
)

// JSONInfo answers like olsrd's jsoninfo plugin. Fields that show olsrd's internal state are present, and zero.
var JSONInfo = &Dialect{"jsoninfo", jsonHeaders, openJSONInfo, jsonErrorFormat}

func openJSONInfo(ctx context.Context, source Source, request request) (page, error) {
	asked, err := request.tables(func(t table) string { return t.jsonPath })
	if err != nil {
		return nil, err
	}
	r, err := source.Report(ctx, request.ipv6)
	if err != nil {
		return nil, err
	}
	answer := object{"pid", r.PID, "systemTime", r.Time.Unix(), "timeSinceStartup", r.Uptime, "configurationChecksum", r.ConfigChecksum}
	for _, t := range asked {
		key, value := t.json(r)
		answer = append(answer, key, value)
	}
	return answer.page, nil
}

func (r *Report) jsonNeighbors() (string, any) {
	return "neighbors", each(r.Neighbors, func(n olsr.Neighbor) any { return r.jsonNeighbor(n) })
}

func (r *Report) jsonTwoHop() (string, any) {
	return "2hop", each(r.Neighbors, func(n olsr.Neighbor) any { return r.jsonNeighbor(n, "twoHopNeighbors", addresses(n.TwoHop)) })
}

func (r *Report) jsonNeighbor(n olsr.Neighbor, more ...any) object {
	links := 0
	for _, l := range r.Links {
		links += either(l.Neighbor == n.Addr, 1, 0)
	}
	return slices.Concat(object{
		"ipAddress", n.Addr, "symmetric", n.Symmetric, "willingness", n.Willingness,
		"isMultiPointRelay", n.MPR, "wasMultiPointRelay", n.MPR, "multiPointRelaySelector", n.Selector,
		"skip", false, "neighbor2nocov", 0, "linkcount", links,
	}, more, object{"twoHopNeighborCount", len(n.TwoHop)})
}

func linkStatus(state wire.LinkType) string {
	switch state {
	case wire.LinkSymmetric:
		return "SYMMETRIC"
	case wire.LinkAsymmetric:
		return "ASYMMETRIC"
	}
	return "LOST"
}

// thousandths is how olsrd rounds link qualities.
func thousandths(x float64) float64 { return math.Round(1000*x) / 1000 }

func (r *Report) jsonLinks() (string, any) {
	return "links", each(r.Links, func(l olsr.TimedLink) any {
		multiplier := either(l.LQ > 0, min(l.Advertised.LQ/l.LQ, 1), 1)
		return object{
			"localIP", l.Local, "remoteIP", l.Remote, "olsrInterface", l.Interface, "ifName", l.Interface,
			"validityTime", l.KeptFor, "symmetryTime", l.SymmetricFor, "asymmetryTime", r.Uptime + l.HeardFor, "vtime", l.HelloValidity,
			"currentLinkStatus", linkStatus(l.State), "previousLinkStatus", linkStatus(l.State),
			"hysteresis", l.Hysteresis, "pending", l.Pending,
			"lostLinkTime", 0, "helloTime", 0, "lastHelloTime", 0, "seqnoValid", false, "seqno", 0,
			"lossHelloInterval", l.HelloInterval, "lossTime", l.NextMiss, "lossMultiplier", int(multiplier * (1 << 16)),
			"linkCost", linkCost(l.Cost), "linkQuality", thousandths(l.Advertised.LQ), "neighborLinkQuality", thousandths(l.Advertised.NLQ),
		}
	})
}

func (r *Report) jsonRoutes() (string, any) {
	return "routes", each(r.Routes, func(route olsr.Route) any {
		return object{
			"destination", route.Prefix.Addr(), "genmask", route.Prefix.Bits(), "gateway", route.Gateway, "metric", route.Hops,
			"etx", routeCost(route.Cost), "rtpMetricCost", routeCost(route.Cost), "networkInterface", route.Interface,
		}
	})
}

func (r *Report) jsonHNA() (string, any) { return "hna", jsonNetworks(r.Routers...) }

func jsonNetworks(routers ...olsr.Advertisement) array {
	return func(add func(any)) {
		for _, a := range routers {
			for _, n := range a.Networks {
				add(object{"gateway", a.Main, "destination", n.Value.Addr(), "genmask", n.Value.Bits(), "validityTime", n.ValidFor})
			}
		}
	}
}

func (r *Report) jsonMID() (string, any) {
	return "mid", array(func(add func(any)) {
		for a := range r.othersWithAliases {
			last := slices.MaxFunc(a.Aliases, func(a, b olsr.Timed[netip.Addr]) int { return cmp.Compare(a.ValidFor, b.ValidFor) })
			add(object{
				"main", object{"ipAddress", a.Main, "validityTime", last.ValidFor},
				"aliases", each(a.Aliases, func(alias olsr.Timed[netip.Addr]) any {
					return object{"ipAddress", alias.Value, "validityTime", alias.ValidFor}
				}),
			})
		}
	})
}

func (r *Report) jsonTopology() (string, any) {
	return "topology", array(func(add func(any)) {
		for _, a := range r.Routers {
			cost, hops := r.Distance(a.Main)
			for e := range r.mutualEdges(a) {
				add(object{
					"lastHopIP", a.Main, "pathCost", routeCost(cost), "validityTime", e.ValidFor, "refCount", 0,
					"msgSeq", a.Seq, "msgHops", max(hops-1, 0), "hops", hops, "ansn", a.ANSN, "tcIgnored", 0,
					"errSeq", 0, "errSeqValid", false, "destinationIP", e.To, "tcEdgeCost", routeCost(e.Cost), "ansnEdge", e.ANSN,
					"linkQuality", thousandths(e.LQ), "neighborLinkQuality", thousandths(e.NLQ),
				})
			}
		}
	})
}

func (r *Report) jsonGateways() (string, any) {
	offering := func(family gatewayFlags) array {
		return func(add func(any)) {
			for _, g := range r.SmartGateways {
				if !g.has(family) {
					continue
				}
				cost, hops := r.Distance(g.originator)
				add(object{
					"selected", r.selected(g, family), "selectable", r.selectable(g, family), "originator", g.originator,
					"prefix", r.orZero(g.prefix.Addr()), "prefixLen", max(g.prefix.Bits(), 0), "uplink", g.uplink, "downlink", g.downlink,
					"cost", float64(cost), "IPv4", g.has(offersIPv4), "IPv4-NAT", g.has(usesNAT), "IPv6", g.has(offersIPv6),
					"expireTime", g.until.Sub(r.Time), "cleanupTime", 0, "pathcost", routeCost(cost), "hops", hops,
				})
			}
		}
	}
	return "gateways", object{"ipv4", offering(offersIPv4), "ipv6", offering(offersIPv6)}
}

// jsonTunnels is empty, since meshflow makes no SmartGateway tunnels.
func (*Report) jsonTunnels() (string, any) {
	return "sgw", object{"egress", nothing, "ipv4", nothing, "ipv6", nothing}
}

func (*Report) jsonPosition() (string, any) { return "pudPosition", object{} }
func (*Report) jsonPlugins() (string, any)  { return "plugins", nothing }

func (r *Report) jsonVersion() (string, any) {
	return "version", object{
		"version", r.revision(), "gitDescriptor", r.Version, "gitSha", "", "releaseVersion", r.Version, "sourceHash", "",
	}
}

func (r *Report) jsonInterfaces() (string, any) {
	return "interfaces", each(r.Devices(), func(d Device) any {
		return object{
			"name", d.Name, "configured", d.Up, "hostEmulation", false, "hostEmulationAddress", r.orZero(netip.Addr{}),
			"olsrInterface", r.jsonDevice(d), "InterfaceConfiguration", r.jsonSettings(d.Interface),
		}
	})
}

func (r *Report) jsonDevice(d Device) object {
	if !d.Up {
		return object{"up", false}
	}
	only4 := func(a netip.Addr) netip.Addr { return either(a.Is4(), a, netip.IPv4Unspecified()) }
	only6 := func(a netip.Addr) netip.Addr { return either(a.Is6(), a, netip.IPv6Unspecified()) }
	hello, tc, mid, hna := r.timers(d.Interface)
	return object{
		"up", true, "ipv4Address", only4(d.Addr), "ipv4Netmask", only4(d.Netmask), "ipv4Broadcast", only4(d.Destination),
		"mode", mode(d.Interface), "ipv6Address", only6(d.Addr), "ipv6Multicast", only6(d.Destination),
		"ipAddress", d.Addr, "emulatedInterface", false,
		"mtu", d.payload(), "index", d.Index, "wireless", d.Wireless, "name", d.Name, "helloEmissionInterval", hello.interval,
		"validityTimes", object{"hello", hello.validity, "tc", tc.validity, "mid", mid.validity, "hna", hna.validity},
	}
}

func mode(i olsr.Interface) string { return either(i.Ether, "ether", "mesh") }

type timer struct{ interval, validity time.Duration }

func (r *Report) timers(i olsr.Interface) (hello, tc, mid, hna timer) {
	c := r.Config
	return timer{cmp.Or(i.HelloInterval, c.HelloInterval), cmp.Or(i.HelloValidity, c.HelloValidity)},
		timer{c.TCInterval, c.TCValidity},
		timer{cmp.Or(c.MIDInterval, c.TCInterval), cmp.Or(c.MIDValidity, c.TCValidity)},
		timer{cmp.Or(c.HNAInterval, c.TCInterval), cmp.Or(c.HNAValidity, c.TCValidity)}
}

func (r *Report) jsonSettings(i olsr.Interface) object {
	show := func(t timer) object {
		return object{"emissionInterval", t.interval.Seconds(), "validityTime", t.validity.Seconds()}
	}
	hello, tc, mid, hna := r.timers(i)
	return object{"mode", mode(i), "hello", show(hello), "tc", show(tc), "mid", show(mid), "hna", show(hna)}
}

// jsonConfig has those of olsrd's settings that mean something here.
func (r *Report) jsonConfig() (string, any) {
	c := r.Config
	own := *cmp.Or(r.Router(r.Main), &olsr.Advertisement{})
	gateway := slices.ContainsFunc(own.Networks, func(n olsr.Timed[netip.Prefix]) bool { return olsr.IsDefault(n.Value) })
	return "config", object{
		"configurationChecksum", r.ConfigChecksum, "olsrPort", wire.Port, "ipVersion", either(r.Main.Is4(), 4, 6),
		"rtProto", r.RouteProtocol, "rtTable", object{"main", r.RouteTable},
		"willingness", object{"willingness", c.Willingness, "auto", false}, "hysteresis", object{"enabled", c.Hysteresis},
		"hna", jsonNetworks(own), "tcRedundancy", 2, "mprCoverage", c.MPRCoverage,
		"linkQuality", object{"level", either(c.Metric == olsr.MetricHops, 0, 2), "fishEye", c.Fisheye, "algorithm", r.algorithm()},
		"smartGateway", object{"enabled", false}, "mainIp", r.Main, "maxPrefixLength", r.Main.BitLen(), "ipSize", r.Main.BitLen() / 8,
		"hasIpv4Gateway", gateway && r.Main.Is4(), "hasIpv6Gateway", gateway && r.Main.Is6(),
		"brokenLinkCost", brokenLink, "brokenRouteCost", uint32(brokenRoute), "interfaceDefaults", r.jsonSettings(olsr.Interface{}),
		"os", "GNU/Linux", "startTime", r.Time.Add(-r.Uptime).Unix(),
	}
}
