package flowtable

import (
	"bytes"
	"slices"
)

// A controller finds links by sending LLDP or BDDP out of each port. ONOS knows its own probes by their
// source address, so a probe must reach the neighbour's controller with the addresses that it was sent with.
//
// It cannot be sent with them: a station in an ad-hoc network sends only from its own address, the
// receiver finds the in_port by that address, and a group address would reach all neighbours at once.
// So the frame goes as any other to a neighbour port, and carries the original addresses in a trailer:
//
//	frame | discoveryMark | destination (6 bytes) | source (6 bytes)
//
// The mark begins with an End of LLDPDU TLV, so other receivers take the trailer for padding.
const (
	discoveryMark = "\x00\x00meshflow"
	addressesSize = 12
)

func isDiscovery(data []byte) bool {
	if len(data) < ethernetSize {
		return false
	}
	etherType := be.Uint16(data[addressesSize:])
	return etherType == etherLLDP || etherType == etherBDDP
}

// appendDiscoveryTrailer adds the trailer to an LLDP or BDDP frame, if the result fits the MTU.
func appendDiscoveryTrailer(data []byte, mtu int) []byte {
	if !isDiscovery(data) || len(data)-ethernetSize+len(discoveryMark)+addressesSize > mtu {
		return data
	}
	return slices.Concat(data, []byte(discoveryMark), data[:addressesSize])
}

// restoreDiscoveryAddresses undoes appendDiscoveryTrailer. It searches for the mark, because a link may pad a short frame.
func restoreDiscoveryAddresses(data []byte) []byte {
	if !isDiscovery(data) {
		return data
	}
	end := bytes.LastIndex(data[:len(data)-addressesSize], []byte(discoveryMark))
	if end < ethernetSize {
		return data
	}
	addresses := data[end+len(discoveryMark):][:addressesSize]
	return slices.Concat(addresses, data[addressesSize:end])
}
