package kernel

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os/exec"
	"strings"
	"time"

	"golang.org/x/sys/unix"
)

// diversionMark is set just before the routing decision, and cleared just after it, so no rule of the operator's sees it.
const diversionMark = 0x6d680000

// A DivertedRoute sends to a neighbour what would leave by an uplink, in one address family.
type DivertedRoute struct {
	Uplink int // its index
	Family string
	Via    Peer
}

// A Diversion keeps the mesh's packets from a gateway's uplink, unless NAT already translates their
// connection. Only netfilter knows which those are, so this takes a table of nftables, and the program nft.
type Diversion struct {
	table  string
	routes MarkRoutes
	chains string // as loaded
}

// NewDiversion changes nothing yet. Its rules and routes will bear the protocol number.
func NewDiversion(instance string, protocol int) *Diversion {
	return &Diversion{table: "inet meshflow_drain_" + instance, routes: MarkRoutes{Base: diversionMark, Protocol: protocol}}
}

// Set takes the indexes of the mesh interfaces. Without routes, it removes what it has installed.
func (d *Diversion) Set(mesh []int, routes []DivertedRoute) error {
	if len(routes) == 0 && d.chains == "" {
		return nil
	}
	if len(routes) == 0 {
		return d.Remove()
	}
	wanted := map[MarkRoute]Peer{}
	for _, r := range routes {
		wanted[MarkRoute{diversionMark, r.Family == "ipv6"}] = r.Via
	}
	if err := d.routes.Sync(wanted); err != nil {
		d.routes.Invalidate()
		return err
	}
	chains := diversionChains(mesh, routes)
	if chains == d.chains {
		return nil
	}
	if err := d.load(fmt.Sprintf("table %s {\n%s}\n", d.table, chains)); err != nil {
		return errors.Join(err, d.routes.Sync(nil))
	}
	d.chains = chains
	return nil
}

// Remove also removes what an earlier daemon has installed.
func (d *Diversion) Remove() error {
	d.chains = ""
	return errors.Join(d.load(""), d.routes.Sync(nil))
}

func diversionChains(mesh []int, routes []DivertedRoute) string {
	indexes := strings.ReplaceAll(strings.Trim(fmt.Sprint(mesh), "[]"), " ", ", ")
	text := "chain prerouting {\ntype filter hook prerouting priority 1000;\n"
	text += fmt.Sprintf("iif != { %s } accept\nmeta mark != 0 accept\nct status snat,dnat accept\n", indexes)
	for _, r := range routes {
		text += fmt.Sprintf("meta nfproto %s fib daddr oif %d meta mark set %#x\n", r.Family, r.Uplink, diversionMark)
	}
	text += "}\nchain forward {\ntype filter hook forward priority -1000;\n"
	return text + fmt.Sprintf("meta mark %#x meta mark set 0\n}\n", diversionMark)
}

// load replaces the table in one transaction. It is added first, since only one that exists can be deleted.
func (d *Diversion) load(table string) error {
	ctx, cancel := context.WithTimeout(context.Background(), 20*time.Second)
	defer cancel()
	nft := exec.CommandContext(ctx, "nft", "-f", "-")
	nft.Stdin = strings.NewReader(fmt.Sprintf("add table %s\ndelete table %[1]s\n%s", d.table, table))
	if out, err := nft.CombinedOutput(); err != nil {
		return fmt.Errorf("nft: %w: %.200s", err, out)
	}
	return nil
}

// EchoThroughTunnel sends an IP packet into the tunnel to a gateway, and waits until it comes back to a UDP port.
func EchoThroughTunnel(gateway netip.AddrPort, port uint16, packet []byte, isEcho func([]byte) bool) error {
	const anyInterface, tries, timeout = 0, 5, 400 * time.Millisecond
	echoes, err := OpenEchoSocket(anyInterface, gateway.Addr().Is6(), port)
	if err != nil {
		return err
	}
	defer echoes.Close()
	tunnel, err := net.DialUDP("udp", nil, net.UDPAddrFromAddrPort(gateway))
	if err != nil {
		return err
	}
	defer tunnel.Close()
	level, noChecksum := unix.SOL_SOCKET, unix.SO_NO_CHECK // tunnel packets have none
	if gateway.Addr().Is6() {
		level, noChecksum = unix.IPPROTO_UDP, unix.UDP_NO_CHECK6_TX
	}
	if err := withFD(tunnel, func(fd int) error { return unix.SetsockoptInt(fd, level, noChecksum, 1) }); err != nil {
		return err
	}
	buf := make([]byte, EchoSnapshot)
	for range tries {
		_, _ = tunnel.Write(packet) // counts as lost
		err = echoes.file.SetReadDeadline(time.Now().Add(timeout))
		for err == nil {
			var size int
			size, err = echoes.Read(buf)
			if err == nil && isEcho(buf[:size]) {
				return nil
			}
		}
	}
	return errors.New("no echo returns")
}
