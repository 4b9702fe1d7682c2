package kernel

import (
	"encoding/binary"
	"net/netip"
	"slices"

	"golang.org/x/sys/unix"

	"meshflow/internal/ippacket"
)

// Solicit asks the whole link who has the target address, by ARP or neighbour
// discovery. The answer updates the kernel's entry. The kernel itself would ask
// the old MAC address for seconds first, and deleting its entry would stall traffic.
func (s *EchoSocket) Solicit(ownMAC [6]byte, source, target netip.Addr) error {
	if target.Is4() {
		broadcast := [6]byte{0xff, 0xff, 0xff, 0xff, 0xff, 0xff}
		return s.sendAs(networkOrder(unix.ETH_P_ARP), broadcast, arpRequest(ownMAC, source, target))
	}
	t := target.As16()
	group := netip.AddrFrom16([16]byte{0xff, 0x02, 11: 0x01, 0xff, t[13], t[14], t[15]}) // solicited-node, RFC 4291
	groupMAC := [6]byte{0x33, 0x33, 0xff, t[13], t[14], t[15]}
	return s.sendAs(networkOrder(unix.ETH_P_IPV6), groupMAC, neighborSolicitation(ownMAC, source, group, target))
}

// arpRequest follows RFC 826.
func arpRequest(ownMAC [6]byte, source, target netip.Addr) []byte {
	const macSize, addressSize, request = 6, 4, 1
	header := []byte{0, unix.ARPHRD_ETHER, unix.ETH_P_IP >> 8, 0, macSize, addressSize, 0, request}
	return slices.Concat(header, ownMAC[:], source.AsSlice(), make([]byte, macSize), target.AsSlice())
}

// neighborSolicitation follows RFC 4861, section 4.3.
func neighborSolicitation(ownMAC [6]byte, source, group, target netip.Addr) []byte {
	const solicitation, sourceMACOption, optionLength = 135, 1, 1
	header := ippacket.Header{Source: source, Destination: group, Protocol: ippacket.ICMPv6, TTL: 255}
	message := slices.Concat([]byte{solicitation, 7: 0}, target.AsSlice(), []byte{sourceMACOption, optionLength}, ownMAC[:])
	binary.BigEndian.PutUint16(message[2:], header.TransportChecksum(message))
	return header.Wrap(message)
}
