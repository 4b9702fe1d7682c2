package bench

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"strings"
	"time"

	"github.com/vishvananda/netlink"

	"meshflow/internal/ofclient"
	"meshflow/lab/internal/mesh"
	"meshflow/lab/internal/ovs"
)

// A Contender sets up the router under test to forward in one way.
type Contender func(context.Context, *Testbed) error

// Routes is the size of the kernel's table.
const Routes = 1000

// Hop is the actions that do what a router does.
var Hop = fmt.Sprintf("set_field:%v->dl_src,set_field:%v->dl_dst,dec_ttl,output:2", mac(3), mac(4))

// Flows returns n flows for UDP over IPv4, as Traffic.Flows does.
func Flows(n, masks int, prefix, actions string) []string {
	return Traffic{}.Flows(n, masks, prefix, actions)
}

// Flows returns n flows for this kind of traffic, each for one destination. They rotate
// through up to eight masks and priorities, so that no search ends early by luck.
func (t Traffic) Flows(n, masks int, prefix, actions string) (flows []string) {
	transport, suffix, network := "udp", "", "nw"
	if t.TCP {
		transport = "tcp"
	}
	if t.IPv6 {
		suffix, network = "6", "ipv6"
	}
	optional := []string{",in_port=1", fmt.Sprintf(",%s_dst=%d", transport, discardPort), fmt.Sprintf(",%s_src=%v", network, t.source(0))}
	for i := range n {
		match := fmt.Sprintf("%spriority=%d,%s,%s_dst=%v", prefix, 10+i%masks, transport+suffix, network, t.destination(i))
		for bit, field := range optional {
			if i%masks&(1<<bit) != 0 {
				match += field
			}
		}
		flows = append(flows, match+" actions="+actions)
	}
	return flows
}

var (
	outAddress = netip.MustParseAddr("10.2.0.3")
	nextHop    = netip.MustParseAddr("10.2.0.4")
)

// Kernel forwards by the kernel's routes: in each family, host routes and a prefix for all further destinations.
func Kernel(_ context.Context, r *Testbed) error {
	err := r.Router.Sysctl("ipv4/ip_forward", "1", "ipv6/conf/all/forwarding", "1")
	for _, t := range []Traffic{{}, {IPv6: true}} {
		prefix := func(a netip.Addr, hostBits int) netip.Prefix { return netip.PrefixFrom(a, a.BitLen()-hostBits) }
		in, out, gateway := t.inFamily(Source.Next()), t.inFamily(outAddress), t.inFamily(nextHop).AsSlice()
		err = errors.Join(err, r.In.AddAddresses(prefix(in, 16)), r.Out.AddAddresses(prefix(out, 8)), r.Router.Do(func() error {
			add := func(p netip.Prefix) error {
				to := &net.IPNet{IP: p.Addr().AsSlice(), Mask: net.CIDRMask(p.Bits(), p.Addr().BitLen())}
				return netlink.RouteAdd(&netlink.Route{Dst: to, Gw: gateway})
			}
			err := netlink.NeighAdd(&netlink.Neigh{LinkIndex: r.Out.Index, IP: gateway, HardwareAddr: mac(4), State: netlink.NUD_PERMANENT})
			for i := 0; i < Routes && err == nil; i++ {
				err = add(prefix(t.destination(i), 0))
			}
			return errors.Join(err, add(prefix(t.destination(0), 23)))
		}))
	}
	return err
}

// firewall has the shape of OpenWrt's: zones, connection tracking, and NAT towards an uplink.
const firewall = `table inet fw {
	chain forward {
		type filter hook forward priority filter; policy drop;
		ct state vmap { established : accept, related : accept }
		iifname "lan" jump from_lan
		iifname "wan" jump from_wan
		iifname { "i*", "out" } jump from_mesh
		reject
	}
	chain from_lan { accept; }
	chain from_wan { icmp type echo-request limit rate 1000/second accept; reject; }
	chain from_mesh { oifname "wan" counter accept; oifname { "i*", "out" } counter accept; }
	chain clamp { type filter hook forward priority mangle; oifname "wan" tcp flags syn tcp option maxseg size set rt mtu; }
	chain prerouting { type filter hook prerouting priority filter; iifname "lan" accept; }
	chain dstnat { type nat hook prerouting priority dstnat; }
	chain srcnat { type nat hook postrouting priority srcnat; oifname "wan" masquerade; }
}`

// Firewall is Kernel behind a firewall.
func Firewall(ctx context.Context, r *Testbed) error {
	_, err := r.Router.Run("nft", firewall)
	return errors.Join(err, Kernel(ctx, r))
}

// Flowtable is Firewall with software flow offloading, as OpenWrt sets it up.
func Flowtable(ctx context.Context, r *Testbed) error {
	const offload = `add flowtable inet fw ft { hook ingress priority 0; devices = { %s, %s }; counter; }
		insert rule inet fw forward meta l4proto { tcp, udp } flow add @ft`
	if err := Firewall(ctx, r); err != nil {
		return err
	}
	_, err := r.Router.Run("nft", fmt.Sprintf(offload, r.In.Name, r.Out.Name))
	return err
}

// Bare only redirects: the least that any program can cost at a hook, "xdp" or "tc".
func Bare(hook string) Contender {
	return func(_ context.Context, r *Testbed) error {
		r.redirectOnly = true
		return r.redirect(hook, r.In, r.Out)
	}
}

// WriteFlows saves flows for ovs-ofctl add-flows.
func (r *Testbed) WriteFlows(flows []string) (path string, err error) {
	path = r.Router.File(".flows")
	return path, os.WriteFile(path, []byte(strings.Join(flows, "\n")), 0o600)
}

// OpenVSwitch forwards by flows, with settings for its two interfaces. It listens where meshflow does.
func OpenVSwitch(settings string, flows []string) Contender {
	return func(_ context.Context, r *Testbed) error {
		s, err := ovs.Start(r.Router)
		if err != nil {
			return err
		}
		r.routerPIDs = append(r.routerPIDs, s.Pid)
		err = s.AddBridge("br0", 1, fmt.Sprintf("ptcp:%d:127.0.0.1", mesh.OpenFlowPort), r.In.Name+" "+settings, r.Out.Name+" "+settings)
		if err != nil || len(flows) == 0 {
			return err
		}
		path, err := r.WriteFlows(flows)
		if err == nil {
			_, err = s.Tool("ovs-ofctl", "-O", "OpenFlow13", "--bundle", "add-flows", "br0", path)
		}
		return err
	}
}

// Switch is meshflow forwarding by flows.
func Switch(hook string, flows []string, flags ...string) Contender {
	return func(ctx context.Context, r *Testbed) error {
		if len(flows) > 0 {
			flags = append(flags, "--max-flows", fmt.Sprint(len(flows)+10))
		}
		return r.startMeshflow(ctx, hook, flows, append(mesh.Each("--switch-port", []string{r.In.Name, r.Out.Name}), flags...))
	}
}

// Transit is meshflow with no flows, forwarding by the kernel's routes, on a router with the Firewall.
func Transit(hook string) Contender {
	return func(ctx context.Context, r *Testbed) error {
		err := errors.Join(Firewall(ctx, r), r.startMeshflow(ctx, hook, nil, mesh.Each("--mesh", []string{r.In.Name, r.Out.Name})))
		if err != nil {
			return err
		}
		return r.Await(ctx, time.Minute, func() error {
			status, err := r.Router.Show("status", "--json")
			if strings.Count(status, `"transit": "fast"`) != 2 {
				return errors.Join(err, fmt.Errorf("transit is not fast:\n%s", status))
			}
			return nil
		})
	}
}

func (r *Testbed) startMeshflow(ctx context.Context, hook string, flows, flags []string) error {
	daemon, err := r.Router.StartMeshflowBare(append(flags, "--hook", hook)...)
	if err != nil {
		return err
	}
	r.routerPIDs = append(r.routerPIDs, daemon.Pid)
	client, err := r.Client(ctx)
	if err != nil {
		return err
	}
	defer client.Close()
	if got, err := r.Router.Hook(); got != hook {
		return errors.Join(err, fmt.Errorf("the router runs on %q, not on %s:\n%s", got, hook, r.Router.Log()))
	}
	return client.AddFlows(flows...)
}

// Client connects to the router's switch.
func (r *Testbed) Client(ctx context.Context) (client *ofclient.Client, err error) {
	err = r.Await(ctx, time.Minute, func() (err error) {
		client, err = r.Router.OpenFlow()
		return err
	})
	return client, err
}

// LeaveOutDaemon makes Cost count only the thread that forwards.
func (r *Testbed) LeaveOutDaemon() { r.routerPIDs = r.routerPIDs[len(r.routerPIDs)-1:] }

// Daemon returns the process id of meshflow or ovs-vswitchd.
func (r *Testbed) Daemon() int { return r.routerPIDs[0] }
