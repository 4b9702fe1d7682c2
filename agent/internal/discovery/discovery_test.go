package discovery

import (
	"net/netip"
	"testing"
	"testing/synctest"
	"time"

	"meshflow/agent/internal/actor"
	"meshflow/agent/internal/agenttest"
	"meshflow/agent/internal/protocol"
	"meshflow/agent/internal/protocol/olsrv1"
	"meshflow/agent/internal/rib"
	"meshflow/ctrlclient"
	"meshflow/olsr"
	"meshflow/olsr/wire"
)

type dialer chan ctrlclient.Advert

func (d dialer) Discover(a ctrlclient.Advert) (bool, error) {
	d <- a
	return true, nil
}

func TestABeaconIsFollowedOnlyIfItIsTrustedAndItsRouterIsReached(t *testing.T) {
	controller := netip.MustParseAddr("10.0.0.9")
	for trust, wantReason := range map[string]error{"any": errNoRoute, "tls": errPlain, "none": errTrustsNone} {
		synctest.Test(t, func(t *testing.T) {
			routes, dialled := actor.NewMailbox[protocol.Snapshot](), make(dialer, 1)
			s := New(agenttest.Config(t, "--discovery-trust "+trust), agenttest.Log, nil, nil, routes)
			go s.Run(t.Context(), dialled)
			var heard olsr.Overheard
			heard.Message = wire.Message{Type: wire.TypeBeacon, Originator: controller, Validity: wire.TimeOf(time.Minute)}
			heard.Body = wire.Beacon{ID: 7, Port: 6653}.Encode()
			s.Hear(new(olsrv1.Protocol), heard)
			synctest.Wait()
			status, _ := s.Status(t.Context())
			if len(dialled) > 0 || len(status.Ignored) != 1 || status.Ignored[0].Reason != wantReason.Error() {
				t.Errorf("trusting %s, without a route: %d dialled, %+v", trust, len(dialled), status)
			}

			route := rib.Route{Prefix: netip.PrefixFrom(controller, 32), Originator: controller}
			routes.Post(protocol.Snapshot{Table: rib.Table{Routes: []rib.Route{route}}})
			synctest.Wait()
			if (len(dialled) == 1) != (trust == "any") {
				t.Errorf("trusting %s, with a route: %d dialled", trust, len(dialled))
			}
		})
	}
}
