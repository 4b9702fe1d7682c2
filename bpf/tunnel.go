package bpf

import (
	"errors"
	"net/netip"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"meshflow/flowtable"
	"meshflow/internal/ippacket"
	of "meshflow/openflow"
)

// This file does for the tunnels to gateways what tunnel.h leaves to the daemon. The datapath has checked each packet's header.

// tunnelOverhead is what a tunnel adds to a packet.
func tunnelOverhead(gateway netip.Addr) int {
	if gateway.Is4() {
		return ipv4Header + udpHeader
	}
	return ipv6Header + udpHeader
}

// currentExits returns what SetExits was last given.
func (d *Datapath) currentExits() Exits {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.gateway == nil {
		return Exits{}
	}
	return d.gateway.current
}

// encapsulate sends the segments of one packet to a gateway. One above the MTU is fragmented, or answered with an ICMP error.
func (d *Datapath) encapsulate(frames [][]byte, ifindex int, gateway netip.Addr, port uint16) (err error) {
	const dontFragment = 0x40
	tunnel, ok := d.currentExits().Gateways[gateway]
	if !ok {
		return errors.New("the gateway has gone")
	}
	mtu := tunnel.MTU - tunnelOverhead(gateway)
	for _, frame := range frames {
		ip := frame[ethernetHeader:]
		ip = ip[:min(len(ip), packetSize(ip))]
		parts := [][]byte{ip}
		switch {
		case len(ip) <= mtu:
		case isIPv6(ip) || ip[6]&dontFragment != 0:
			return d.sendTooBig(ip, mtu, ifindex, gateway)
		default:
			parts = fragment(ip, mtu)
		}
		for _, part := range parts {
			err = errors.Join(err, d.sendEncapsulated(part, tunnel.Source, gateway, port))
		}
	}
	return err
}

func (d *Datapath) sendEncapsulated(ip []byte, source, gateway netip.Addr, port uint16) error {
	const ttl, withoutECN = 64, 0xfc
	header := ippacket.Header{Source: source, Destination: gateway, Protocol: ippacket.UDP, TTL: ttl, TOS: readHeader(ip).TOS & withoutECN}
	udp := make([]byte, udpHeader, udpHeader+len(ip)) // with no checksum
	be.PutUint16(udp, port)
	be.PutUint16(udp[2:], of.TunnelPort)
	be.PutUint16(udp[4:], uint16(udpHeader+len(ip)))
	return d.io.sendRaw(gateway, unix.IPPROTO_RAW, 0, header.Wrap(append(udp, ip...)))
}

func (d *Datapath) sendTooBig(ip []byte, mtu, ifindex int, gateway netip.Addr) error {
	const quoted, packetTooBig, unreachable, fragmentationNeeded = 512, 2, 3, 4
	sender, quote := readHeader(ip).Source, ip[:min(len(ip), quoted)]
	if isIPv6(ip) {
		message := be.AppendUint32([]byte{packetTooBig, 0, 0, 0}, uint32(mtu)) // the kernel adds the checksum
		return d.io.sendRaw(sender, unix.IPPROTO_ICMPV6, 0, append(message, quote...))
	}
	message := append(be.AppendUint32([]byte{unreachable, fragmentationNeeded, 0, 0}, uint32(mtu)), quote...)
	be.PutUint16(message[2:], ippacket.Checksum(message))

	d.mu.Lock()
	defer d.mu.Unlock()
	a := d.interfaces[ifindex]
	if _, isOwn := d.bypass[bypassKeyOf(netip.AddrPortFrom(sender, 0))]; !isOwn || a == nil {
		return d.io.sendRaw(sender, unix.IPPROTO_ICMP, 0, message)
	}
	// GRE applies the error to its route by the interface that the error came by, so loopback will not do.
	packet := ippacket.Header{Source: gateway, Destination: sender, Protocol: unix.IPPROTO_ICMP, TTL: 64}.Wrap(message)
	frame := slices.Concat(a.MAC[:], reinjectedMAC, be.AppendUint16(nil, unix.ETH_P_IP), packet)
	return d.send(ifindex, cMarkMARK_RECEIVE, flowtable.Output{Frame: frame})
}

// Copies of ICMP errors are limited to 200 a second, in bursts of 512, however many gateways there are.
const (
	errorCopyInterval = 5 * time.Millisecond
	errorCopyBurst    = 512
)

// copyICMPError sends an ICMP error to each gateway that its route may not lead to. Only the one that has the connection can translate it.
func (d *Datapath) copyICMPError(ip []byte, now time.Time) (err error) {
	if d.nextErrorCopy.Before(now) {
		d.nextErrorCopy = now
	}
	exits := d.currentExits()
	for gateway, tunnel := range exits.Gateways {
		if gateway.Is6() != isIPv6(ip) || slices.Contains(exits.Routed[:], gateway) {
			continue
		}
		if d.nextErrorCopy.Sub(now) > errorCopyBurst*errorCopyInterval {
			break
		}
		d.nextErrorCopy = d.nextErrorCopy.Add(errorCopyInterval)
		err = errors.Join(err, d.sendEncapsulated(ip, tunnel.Source, gateway, uint16(cLimitFIRST_HASHED_PORT)))
	}
	return err
}

// handleTooBig reports the MTU in an ICMP error to OnTooBig, if the error quotes a packet of a gateway's tunnel.
func (d *Datapath) handleTooBig(ip []byte) {
	message := ip[headerSize(ip):]
	if len(message) < icmpHeader+ipv4Header {
		return
	}
	quote := message[icmpHeader:]
	if isIPv6(quote) != isIPv6(ip) || len(quote) < headerSize(quote)+udpHeader {
		return
	}
	outer, udp := readHeader(quote), quote[headerSize(quote):]
	exits := d.currentExits()
	isOurs := outer.Source == exits.Gateways[outer.Destination].Source
	if isOurs && outer.Protocol == ippacket.UDP && be.Uint16(udp[2:]) == of.TunnelPort && exits.OnTooBig != nil {
		exits.OnTooBig(outer.Destination, int(be.Uint16(message[6:])))
	}
}

// fragment splits an IPv4 packet, which may be a fragment itself.
func fragment(ip []byte, mtu int) (parts [][]byte) {
	const moreFragments = 0x2000
	size := 4 * int(ip[0]&0xf)
	header, payload := ip[:size], ip[size:be.Uint16(ip[2:])]
	for at, step := 0, max(8, (mtu-size)&^7); at < len(payload); at += step {
		part := slices.Concat(header, payload[at:min(at+step, len(payload))])
		position := be.Uint16(header[6:]) + uint16(at/8)
		if at+step < len(payload) {
			position |= moreFragments
		}
		be.PutUint16(part[2:], uint16(len(part)))
		be.PutUint16(part[6:], position)
		setHeaderChecksum(part)
		parts = append(parts, part)
	}
	return parts
}
