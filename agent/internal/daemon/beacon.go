package daemon

import (
	"context"
	"encoding/json"
	"fmt"
	"net/netip"
	"strconv"
	"time"

	"meshflow/agent/internal/api"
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

// beacon serves a controller on this machine: the router dials it, and tells the mesh.
func (d *daemon) beacon(ctx context.Context, text string) (sent api.BeaconSent, err error) {
	request, id, err := parseBeacon(text)
	if err != nil {
		return sent, err
	}
	validity := beaconLifetimes * time.Duration(request.IntervalMs) * time.Millisecond
	a := ctrlclient.Advert{Address: netip.AddrPortFrom(netip.AddrFrom4([4]byte{127, 0, 0, 1}), request.Port), TLS: request.TLS, ID: id, ValidUntil: time.Now().Add(validity)}
	b := wire.Beacon{ID: id, Port: request.Port, TLS: request.TLS}
	if err := d.discovery.call(ctx, func() { b.Urgent = d.discovery.consider(d.channel, a) }); err != nil {
		return sent, err
	}
	err = d.mesh.call(ctx, func() {
		d.mesh.expectController()
		if speakers := d.mesh.running(); len(speakers) > 0 && !request.Local { // IPv4 comes first
			speakers[0].router.SendBeacon(b, validity, time.Now())
			sent.Originator = speakers[0].router.Main()
		}
	})
	return sent, err
}
