package wire

import (
	"errors"
	"fmt"
	"net/netip"
	"time"
)

var (
	errShort = errors.New("it is too short")
	// errUnknown is for an extension. Its TLV is ignored, and is no fault.
	errUnknown = errors.New("it needs an unknown extension")
)

// Decode returns a packet's messages. If the packet's framing is broken, there are none.
// Otherwise only the faulty TLVs are left out, and the error names the first.
func Decode(packet []byte) (messages []Message, err error) {
	switch {
	case len(packet) < headerSize || packet[0] != magic:
		return nil, errors.New("it is no Babel packet")
	case packet[1] != version:
		return nil, fmt.Errorf("it has version %d, not %d", packet[1], version)
	case int(be.Uint16(packet[2:])) > len(packet)-headerSize:
		return nil, fmt.Errorf("its body has %d bytes, not the %d that it states", len(packet)-headerSize, be.Uint16(packet[2:]))
	}
	var p parser
	body := packet[headerSize:][:be.Uint16(packet[2:])]
	whole := eachTLV(body, func(kind byte, value []byte) {
		m, fault := p.parse(kind, value)
		switch {
		case fault == nil && m != nil:
			messages = append(messages, m)
		case fault != nil && !errors.Is(fault, errUnknown) && err == nil:
			err = fmt.Errorf("a TLV of type %d: %w", kind, fault)
		}
	})
	if !whole {
		return nil, errors.New("a TLV runs past the end of the packet")
	}
	return messages, err
}

// eachTLV also serves for sub-TLVs. It reports whether the last one is whole.
func eachTLV(data []byte, take func(kind byte, value []byte)) bool {
	for len(data) > 0 {
		if data[0] == typePad1 {
			data = data[1:]
			continue
		}
		if len(data) < 2 || len(data) < 2+int(data[1]) {
			return false
		}
		end := 2 + int(data[1])
		take(data[0], data[2:end])
		data = data[end:]
	}
	return true
}

// A parser has the state that TLVs leave for later ones of the same packet (RFC 8966, section 4.5).
type parser struct {
	routerID           [8]byte
	nextHop4, nextHop6 netip.Addr
	defaultPrefix      [encodings][]byte
}

// fixedSizes has, by type, the bytes that come before a TLV's address or prefix.
var fixedSizes = [...]int{
	typeAckRequest: 6, typeAck: 2, typeHello: 6, typeIHU: 6, typeRouterID: 10,
	typeNextHop: 2, typeUpdate: 10, typeRouteRequest: 2, typeSeqnoRequest: 14,
}

// parse returns nil for a TLV that only changes the state, and for one of an unknown type.
func (p *parser) parse(kind byte, v []byte) (Message, error) {
	if int(kind) < len(fixedSizes) && len(v) < fixedSizes[kind] {
		p.forget(kind)
		return nil, errShort
	}
	switch kind {
	case typeAckRequest:
		_, err := parseSubTLVs(v[6:])
		return AckRequest{be.Uint16(v[2:])}, err
	case typeHello:
		return parseHello(v)
	case typeIHU:
		return parseIHU(v)
	case typeRouterID:
		p.routerID = [8]byte(v[2:])
	case typeNextHop:
		return nil, p.parseNextHop(v)
	case typeUpdate:
		return p.parseUpdate(v)
	case typeRouteRequest:
		d, err := parseRequested(v[0], v[1], v[2:])
		return RouteRequest{d}, err
	case typeSeqnoRequest:
		d, err := parseRequested(v[0], v[1], v[14:])
		if err == nil && (!d.Prefix.IsValid() || v[4] == 0) {
			err = errors.New("it needs a prefix and a hop count")
		}
		return SeqnoRequest{Destination: d, Seqno: be.Uint16(v[2:]), HopCount: v[4], RouterID: [8]byte(v[6:])}, err
	}
	return nil, nil
}

// forget drops the state that a faulty TLV might have changed, so that later ones are not misread.
func (p *parser) forget(kind byte) {
	switch kind {
	case typeRouterID:
		p.routerID = [8]byte{}
	case typeNextHop:
		p.nextHop4, p.nextHop6 = netip.Addr{}, netip.Addr{}
	case typeUpdate:
		clear(p.defaultPrefix[:])
	}
}

func interval(v []byte) time.Duration { return time.Duration(be.Uint16(v)) * centisecond }

func parseHello(v []byte) (Message, error) {
	m := Hello{Unicast: be.Uint16(v)&flagUnicast != 0, Seqno: be.Uint16(v[2:]), Interval: interval(v[4:])}
	sub, err := parseSubTLVs(v[6:])
	if len(sub.timestamp) >= 4 {
		m.Timestamped, m.Sent = true, be.Uint32(sub.timestamp)
	}
	return m, err
}

func parseIHU(v []byte) (Message, error) {
	address, rest, err := parseAddress(v[0], v[6:])
	if err != nil {
		return nil, err
	}
	m := IHU{Address: address, RxCost: be.Uint16(v[2:]), Interval: interval(v[4:])}
	if m.Interval == 0 {
		return nil, errors.New("its interval is zero")
	}
	sub, err := parseSubTLVs(rest)
	if len(sub.timestamp) >= 8 {
		m.Timestamped, m.HelloSent, m.HelloReceived = true, be.Uint32(sub.timestamp), be.Uint32(sub.timestamp[4:])
	}
	return m, err
}

func (p *parser) parseNextHop(v []byte) error {
	address, _, err := parseAddress(v[0], v[2:])
	switch {
	case errors.Is(err, errUnknown):
	case err != nil || !address.IsGlobalUnicast() && !address.IsLinkLocalUnicast() || address.Is4In6():
		p.forget(typeNextHop)
		return errors.New("it has no unicast address")
	case address.Is4():
		p.nextHop4 = address
	default:
		p.nextHop6 = address
	}
	return nil
}

func (p *parser) parseUpdate(v []byte) (Message, error) {
	encoding, flags, bits, omitted := v[0], v[1], v[2], int(v[3])
	if encoding >= encodings {
		return nil, errUnknown
	}
	if omitted > len(p.defaultPrefix[encoding]) {
		return nil, errors.New("it omits bytes that no earlier prefix has")
	}
	prefix, rest, err := parsePrefix(encoding, bits, p.defaultPrefix[encoding][:omitted], v[10:])
	if err != nil {
		p.forget(typeUpdate)
		return nil, err
	}
	address := prefix.Addr().AsSlice()
	if flags&flagDefaultPrefix != 0 {
		p.defaultPrefix[encoding] = address
	}
	if flags&flagRouterID != 0 {
		p.routerID = [8]byte(append(make([]byte, 8), address...)[len(address):])
	}
	m := Update{RouterID: p.routerID, NextHop: p.nextHop6, Interval: interval(v[4:]), Seqno: be.Uint16(v[6:]), Metric: be.Uint16(v[8:])}
	if encoding == aeIPv4 {
		m.NextHop = p.nextHop4
	}
	m.Destination, err = parseDestination(encoding, prefix, rest)
	switch {
	case err != nil || m.Metric == Infinity:
	case encoding == aeWildcard:
		err = errors.New("a wildcard can only retract")
	case m.RouterID == [8]byte{} || be.Uint64(m.RouterID[:]) == 1<<64-1:
		err = errors.New("it has no router-id")
	case encoding == aeIPv4 && !m.NextHop.IsValid():
		err = errors.New("it has no IPv4 next hop")
	case m.Interval == 0:
		err = errors.New("its interval is zero")
	}
	return m, err
}

func parseRequested(encoding, bits byte, data []byte) (Destination, error) {
	prefix, rest, err := parsePrefix(encoding, bits, nil, data)
	if err != nil {
		return Destination{}, err
	}
	return parseDestination(encoding, prefix, rest)
}

// parseDestination adds the source prefix, if the sub-TLVs have one.
func parseDestination(encoding byte, prefix netip.Prefix, subTLVs []byte) (d Destination, err error) {
	d.Prefix = prefix.Masked()
	sub, err := readSubTLVs(subTLVs)
	if err != nil || sub.sources == 0 {
		return d, err
	}
	if sub.sources > 1 || encoding == aeWildcard || len(sub.source) == 0 || sub.source[0] == 0 {
		return d, errors.New("its source prefix is empty, repeated, or on a wildcard")
	}
	source, _, err := parsePrefix(encoding, sub.source[0], nil, sub.source[1:])
	d.Source = source.Masked()
	return d, err
}

// parsePrefix takes the bytes that were omitted, and those that were sent.
func parsePrefix(encoding, bits byte, omitted, data []byte) (_ netip.Prefix, rest []byte, err error) {
	var address []byte
	switch encoding {
	case aeWildcard:
	case aeIPv4, aeIPv4ViaIPv6:
		address = make([]byte, 4)
	case aeIPv6:
		address = make([]byte, 16)
	default: // link-local prefixes are never routed
		return netip.Prefix{}, nil, errUnknown
	}
	sent := max(prefixSize(int(bits))-len(omitted), 0)
	if int(bits) > 8*len(address) {
		return netip.Prefix{}, nil, fmt.Errorf("a prefix of %d bits is too long", bits)
	}
	if len(data) < sent {
		return netip.Prefix{}, nil, errShort
	}
	copy(address, omitted)
	copy(address[len(omitted):], data[:sent])
	a, _ := netip.AddrFromSlice(address)
	return netip.PrefixFrom(a, int(bits)), data[sent:], nil
}

func parseAddress(encoding byte, data []byte) (_ netip.Addr, rest []byte, err error) {
	var prefix netip.Prefix
	switch encoding {
	case aeWildcard:
		return netip.Addr{}, data, nil
	case aeIPv4:
		prefix, rest, err = parsePrefix(aeIPv4, 32, nil, data)
	case aeIPv6:
		prefix, rest, err = parsePrefix(aeIPv6, 128, nil, data)
	case aeLinkLocal:
		prefix, rest, err = parsePrefix(aeIPv6, 128, linkLocal.Addr().AsSlice()[:8], data)
	default:
		err = errUnknown
	}
	return prefix.Addr(), rest, err
}

type subTLVs struct {
	timestamp, source []byte
	sources           int
}

// parseSubTLVs is for the TLVs that take no source prefix.
func parseSubTLVs(data []byte) (subTLVs, error) {
	sub, err := readSubTLVs(data)
	if err == nil && sub.sources > 0 {
		err = errUnknown
	}
	return sub, err
}

func readSubTLVs(data []byte) (sub subTLVs, err error) {
	whole := eachTLV(data, func(kind byte, value []byte) {
		switch {
		case kind == subTimestamp:
			sub.timestamp = value
		case kind == subSourcePrefix:
			sub.source = value
			sub.sources++
		case kind&subMandatory != 0:
			err = errUnknown
		}
	})
	if !whole {
		err = errors.New("a sub-TLV runs past its end")
	}
	return sub, err
}
