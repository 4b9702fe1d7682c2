package api

import (
	"net/netip"

	"meshflow/babel"
)

// BabelStatus is Babel, in both address families.
type BabelStatus struct {
	RouterID      babel.RouterID `json:"router_id"`
	MainAddresses []netip.Addr   `json:"main_addresses"`
	Neighbors     int            `json:"neighbors"`
	Routes        int            `json:"routes"`
	babel.Stats
}

// BabelLink has the costs of a link. 65535 is infinite.
type BabelLink struct {
	RxCost int     `json:"rxcost"`
	TxCost int     `json:"txcost"`
	Cost   int     `json:"cost"`
	RTTMs  float64 `json:"rtt_ms,omitempty"` // if both ends send timestamps
}

// BabelRoute is one that Babel has selected or has just lost, or one that the router announces.
type BabelRoute struct {
	Destination netip.Prefix   `json:"destination"`
	From        netip.Prefix   `json:"from,omitzero"` // of a source-specific route
	Gateway     netip.Addr     `json:"gateway,omitzero"`
	Interface   string         `json:"interface,omitempty"`
	Metric      int            `json:"metric"`
	RouterID    babel.RouterID `json:"router_id,omitzero"`
	Originator  netip.Addr     `json:"originator,omitzero"`
	// State is "installed", "backup" (OLSR's route is preferred), "unreachable", "announced" or "marker".
	State string `json:"state"`
}
