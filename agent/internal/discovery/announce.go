package discovery

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/netip"
	"strconv"
	"time"

	"meshflow/agent/internal/api"
	"meshflow/agent/internal/protocol/babelv2"
	"meshflow/agent/internal/protocol/olsrv1"
	"meshflow/ctrlclient"
	"meshflow/olsr"
	"meshflow/olsr/wire"
)

// A beacon holds for this many of its intervals.
const beaconLifetimes = 3

func parseBeacon(text string) (request api.BeaconRequest, id uint64, err error) {
	const shortest, longest = 100 * time.Millisecond, olsr.MaxBeaconValidity / beaconLifetimes
	if err := json.Unmarshal([]byte(text), &request); err != nil {
		return request, 0, fmt.Errorf("the beacon's description is not as expected: %w", err)
	}
	id, err = strconv.ParseUint(request.ID, 16, 64)
	switch {
	case err != nil:
		err = fmt.Errorf("the beacon's id %q is not up to 16 hexadecimal digits", request.ID)
	case request.Port == 0:
		err = fmt.Errorf("the beacon's port is not from 1 to %d", 1<<16-1)
	case request.IntervalMs < shortest.Milliseconds() || request.IntervalMs > longest.Milliseconds():
		err = fmt.Errorf("the beacon's interval_ms is not from %d to %d", shortest.Milliseconds(), longest.Milliseconds())
	}
	return request, id, err
}

// Announce serves a controller on this machine: the router dials it, and tells the mesh. It takes an api.BeaconRequest.
func (s *Service) Announce(ctx context.Context, text string) (sent api.BeaconSent, err error) {
	request, id, err := parseBeacon(text)
	if err != nil {
		return sent, err
	}
	validity := beaconLifetimes * time.Duration(request.IntervalMs) * time.Millisecond
	loopback := netip.AddrPortFrom(netip.AddrFrom4([4]byte{127, 0, 0, 1}), request.Port)
	advert := ctrlclient.Advert{Address: loopback, TLS: request.TLS, ID: id, ValidUntil: time.Now().Add(validity)}
	beacon := wire.Beacon{ID: id, Port: request.Port, TLS: request.TLS}
	if err := s.calls.Call(ctx, func() { beacon.Urgent = s.consider(advert) }); err != nil {
		return sent, err
	}
	olsrErr := s.olsr(ctx, func(p *olsrv1.Protocol) {
		p.ExpectController()
		if len(p.Speakers) > 0 && !request.Local {
			p.Speakers[0].SendBeacon(beacon, validity, time.Now())
			sent.Originator = p.Speakers[0].Main()
		}
	})
	babelErr := s.babel(ctx, func(p *babelv2.Protocol) {
		if p.Runs() && len(p.MainAddresses) > 0 && !request.Local {
			p.SendBeacon(babelv2.Beacon{ID: id, Port: request.Port, TLS: request.TLS}, validity, time.Now())
			sent.Originator = cmp.Or(sent.Originator, p.MainAddresses[0])
		}
	})
	return sent, errors.Join(olsrErr, babelErr)
}
