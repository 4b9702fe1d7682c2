package scenario

import (
	"cmp"
	"context"
	"net"
	"net/netip"
	"time"
)

// unaskedPort is the UDP port to which the relay sends datagrams that no client has asked for.
const unaskedPort = 9

func (f *fieldRun) checkLANsAreClosed(ctx context.Context, phase string) {
	total := 0
	for _, c := range f.clients {
		for _, address := range c.Addresses() {
			arrived, err := f.sendUnasked(ctx, c, address)
			f.require(err == nil, "%s: %v", phase, err)
			f.require(arrived == 0, "%s: %d datagrams reached the %s client at %v unasked", phase, arrived, c.name, address)
			total += arrived
		}
	}
	f.figure(phase+"_unasked_datagrams_in_lans", total)
}

// sendUnasked returns how many datagrams reach a client. Its router's firewall
// must count all the others, so that a missing route cannot pass for a closed LAN.
func (f *fieldRun) sendUnasked(ctx context.Context, c fieldClient, address netip.Addr) (arrived int, err error) {
	const sent = 10
	before, err := readCounter(c.router, "firewall", "unasked")
	if err != nil {
		return 0, err
	}
	target := net.UDPAddrFromAddrPort(netip.AddrPortFrom(address, unaskedPort))
	var receiver *net.UDPConn
	err = c.Do(func() (err error) {
		receiver, err = net.ListenUDP("udp", target)
		return err
	})
	if err != nil {
		return 0, err
	}
	defer receiver.Close()
	sender, err := f.relay.Dial(ctx, "udp", target.String())
	if err != nil {
		return 0, err
	}
	defer sender.Close()
	for range sent {
		if _, err := sender.Write([]byte("unasked")); err != nil {
			return 0, err
		}
	}
	err = f.Await(ctx, transferTimeout, func() error {
		arrived += drain(receiver)
		counter, err := readCounter(c.router, "firewall", "unasked")
		refused := counter.Packets - before.Packets
		return cmp.Or(err, expect(arrived+refused == sent,
			"of %d datagrams to %v, %d arrived and the firewall refused %d", sent, address, arrived, refused))
	})
	return arrived, err
}

// drain counts the datagrams that wait in a socket.
func drain(socket *net.UDPConn) (count int) {
	_ = socket.SetReadDeadline(time.Now().Add(5 * time.Millisecond)) // the socket is open
	for {
		if _, err := socket.Read(make([]byte, 1)); err != nil {
			return count
		}
		count++
	}
}
