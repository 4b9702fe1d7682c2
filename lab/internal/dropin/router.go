// Package dropin builds routers with the same random firewall, shapers and policy routes, and the traffic to compare them by.
package dropin

import (
	"bytes"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"strconv"
	"strings"

	"github.com/vishvananda/netlink"

	"meshflow/internal/netns"
)

// MeshInterfaces are those of a Router. br0 is a bridge.
var MeshInterfaces = []string{"w0", "w1", "br0"}

// A cable leads to one of the router's interfaces, or to a port of its bridge.
type cable struct {
	name, device string
	mtu          int
}

var cables = []cable{{"w0", "w0", 1500}, {"w1", "w1", 1400}, {"p0", "br0", 1500}, {"lan", "lan", 1500}, {"wan", "wan", 1500}}

// A host is reached by a cable, through a next hop in one of the router's subnets. Each host has its own next hop and subnet.
type host struct {
	cable  int
	subnet byte
}

// The first two are the mesh behind w0. The next two are a LAN and an uplink that share that interface.
var hosts = []host{{0, 1}, {0, 2}, {0, 3}, {0, 4}, {1, 5}, {2, 6}, {3, 7}, {4, 8}}

func address(ipv6 bool, network, subnet, last byte) netip.Addr {
	if ipv6 {
		return netip.AddrFrom16([16]byte{0xfd, network, 0, subnet, 15: last})
	}
	return netip.AddrFrom4([4]byte{10, network, subnet, last})
}

func (h host) router(ipv6 bool) netip.Addr  { return address(ipv6, 1, h.subnet, 1) }
func (h host) nextHop(ipv6 bool) netip.Addr { return address(ipv6, 1, h.subnet, 2) }
func (h host) addr(ipv6 bool) netip.Addr    { return address(ipv6, 2, h.subnet, 9) }
func (h host) mac() net.HardwareAddr        { return net.HardwareAddr{2, 0, 0, 0, 2, h.subnet} }
func (h host) device() string               { return cables[h.cable].device }

func routerMAC(cable int) net.HardwareAddr { return net.HardwareAddr{2, 0, 0, 0, 1, byte(cable)} }

// A Router is a namespace with cables whose far ends send and capture frames.
type Router struct {
	*netns.Namespace
	far  *netns.Namespace
	taps []*netns.Tap
	// Out counts the frames that have left the router since Configure, with their random fields cleared.
	Out map[Frame]int
}

// NewRouter adds the interfaces, addresses and routes to an empty namespace.
func NewRouter(ns *netns.Namespace) (_ *Router, err error) {
	r := &Router{Namespace: ns}
	r.far, err = netns.New()
	if err != nil {
		return nil, err
	}
	err = errors.Join(
		r.far.Sysctl("ipv6/conf/default/disable_ipv6", "1"),
		ns.Sysctl("ipv4/icmp_ratemask", "0", "ipv6/icmp/ratemask", "\n", "ipv6/auto_flowlabels", "0"),
	)
	for i, c := range cables {
		err = errors.Join(err, r.connect(i, c))
	}
	script := fmt.Sprintf("link add br0 address %v up type bridge mcast_snooping 0\nlink set p0 master br0\n", routerMAC(2))
	script += "link add ifb9 up type ifb\n"
	for _, h := range hosts {
		for ipv6, bits := range map[bool]int{false: 24, true: 64} {
			script += fmt.Sprintf("address add %v/%d dev %s\n", h.router(ipv6), bits, h.device())
			script += fmt.Sprintf("neighbor add %v lladdr %v dev %s\n", h.nextHop(ipv6), h.mac(), h.device())
			script += fmt.Sprintf("route add %v via %v\n", h.addr(ipv6), h.nextHop(ipv6))
		}
	}
	for _, ipv6 := range []bool{false, true} {
		script += fmt.Sprintf("route add default via %v\n", hosts[3].nextHop(ipv6))
		script += fmt.Sprintf("route add default via %v table %d\n", hosts[4].nextHop(ipv6), otherTable)
	}
	err = errors.Join(err, r.shell("ip -batch - <<END\n"+script+"END"))
	if err != nil {
		return nil, errors.Join(err, r.Close())
	}
	return r, nil
}

func (r *Router) connect(i int, c cable) error {
	near := &netns.End{In: r.Namespace, Name: c.name, MAC: routerMAC(i), MTU: c.mtu}
	far := &netns.End{In: r.far, Name: c.name, MTU: c.mtu}
	if err := netns.Connect(near, far); err != nil {
		return err
	}
	tap, err := r.far.Tap(far.Index, false)
	if err != nil {
		return err
	}
	r.taps = append(r.taps, tap)
	return errors.Join(near.PrepareForXDP(), far.PrepareForXDP())
}

// Close leaves the namespace to its owner.
func (r *Router) Close() (err error) {
	for _, tap := range r.taps {
		err = errors.Join(err, tap.Close())
	}
	return errors.Join(err, r.far.Close())
}

func (r *Router) shell(script string) error {
	_, err := r.Run("sh", "-ec", script)
	return err
}

// Configure undoes one setup, applies another, and flushes connection tracking.
func (r *Router) Configure(old, next Setup) error {
	err := errors.Join(r.shell(old.undo+next.Script), r.Do(func() error { return netlink.ConntrackTableFlush(netlink.ConntrackTable) }))
	r.collect()
	r.Out = map[Frame]int{}
	return err
}

// Send injects frames at the far ends of their cables.
func (r *Router) Send(frames []Frame) (err error) {
	for _, f := range frames {
		err = errors.Join(err, r.taps[f.cable].Send([]byte(f.data)))
	}
	return err
}

// Flush waits until the router's queues are empty. An ARP request follows the frames through
// each ingress queue, and the answer to a second one follows them through each egress queue.
func (r *Router) Flush(await func(check func() error)) (err error) {
	for range 2 {
		waiting := map[int]bool{}
		for _, h := range hosts[3:] { // one on each cable
			waiting[h.cable] = true
			err = errors.Join(err, r.taps[h.cable].Send(arpRequest(h)))
		}
		await(func() error {
			for _, cable := range r.collect() {
				delete(waiting, cable)
			}
			if len(waiting) > 0 {
				return fmt.Errorf("no answer to ARP on the cables %v", waiting)
			}
			return nil
		})
	}
	return err
}

// collect adds to Out, and returns the cables on which ARP was answered.
func (r *Router) collect() (answered []int) {
	for cable, tap := range r.taps {
		for _, data := range tap.Drain() {
			if bytes.HasPrefix(data[12:], []byte{0x08, 0x06}) {
				answered = append(answered, cable)
			} else if r.Out != nil && normalize(data) {
				r.Out[Frame{cable, string(data)}]++
			}
		}
	}
	return answered
}

// Differences lists the frames that two routers have not sent equally often so far.
func (r *Router) Differences(reference *Router) (lines []string) {
	r.collect()
	reference.collect()
	for f, n := range reference.Out {
		if r.Out[f] != n {
			lines = append(lines, fmt.Sprintf("%d for %d: %v", r.Out[f], n, f))
		}
	}
	for f, n := range r.Out {
		if reference.Out[f] == 0 {
			lines = append(lines, fmt.Sprintf("%d for 0: %v", n, f))
		}
	}
	return lines
}

// KernelForwards returns how many packets of both families a namespace's kernel has forwarded.
func KernelForwards(ns *netns.Namespace) (count int, err error) {
	err = ns.Do(func() error {
		ipv4, err4 := os.ReadFile("/proc/thread-self/net/snmp")
		ipv6, err6 := os.ReadFile("/proc/thread-self/net/snmp6")
		if err := errors.Join(err4, err6); err != nil {
			return err
		}
		const forwDatagrams = 6 // its column
		_, afterName, _ := strings.Cut(string(ipv6), "Ip6OutForwDatagrams")
		n4, err4 := strconv.Atoi(strings.Fields(strings.Split(string(ipv4), "\n")[1])[forwDatagrams])
		n6, err6 := strconv.Atoi(strings.Fields(afterName)[0])
		count = n4 + n6
		return errors.Join(err4, err6)
	})
	return count, err
}
