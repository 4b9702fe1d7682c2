package kernel

import (
	"context"
	"crypto/rand"
	"encoding/binary"
	"errors"
	"net/netip"

	"meshflow/internal/ippacket"
)

// A Pinger sends echo requests by one neighbour, whatever the routes say.
type Pinger struct {
	Ifindex int
	MAC     [6]byte
	Source  netip.Addr // of the packets
}

// Ping sends an echo request to each target, and waits for the first reply until ctx ends. That may come by any interface.
func (n Pinger) Ping(ctx context.Context, targets []netip.Addr) (answered bool, err error) {
	format := pingFormatOf(n.Source)
	var token pingToken
	_, _ = rand.Read(token[:]) // never fails
	const anyInterface = 0
	socket, err := format.listen(anyInterface, token)
	if err != nil {
		return false, err
	}
	defer socket.Close()
	socket.ifindex = n.Ifindex
	for _, target := range targets {
		header := ippacket.Header{Source: n.Source, Destination: target, Protocol: uint8(format.protocol), TTL: 64}
		request := format.echoRequest(token)
		if target.Is6() {
			binary.BigEndian.PutUint16(request[2:], 0)
			binary.BigEndian.PutUint16(request[2:], header.TransportChecksum(request))
		}
		if err := socket.Send(n.MAC, header.Wrap(request)); err != nil {
			return false, err
		}
	}
	err = format.awaitReply(ctx, socket, targets)
	if errors.Is(err, errNoAnswer) {
		return false, nil
	}
	return err == nil, err
}
