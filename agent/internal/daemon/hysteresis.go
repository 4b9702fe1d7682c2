package daemon

import "time"

// A gatewayState says whether this router offers its default route to the mesh.
type gatewayState string

const (
	gatewayWaiting   gatewayState = "waiting" // for the first answer
	gatewayAnnounced gatewayState = "announced"
	gatewayWithdrawn gatewayState = "withdrawn"
)

// hysteresis keeps a shaky uplink from making the whole mesh change gateways to and fro.
type hysteresis struct {
	failures, successes int // rounds in a row that change the state

	state    gatewayState
	since    time.Time
	contrary int // rounds in a row that speak against the state
}

// record takes the outcome of a round, and reports whether the state has changed.
func (h *hysteresis) record(answered bool, now time.Time) (changed bool) {
	if answered == (h.state == gatewayAnnounced) {
		h.contrary = 0
		return false
	}
	next, needed := gatewayAnnounced, h.successes
	switch h.state {
	case gatewayAnnounced:
		next, needed = gatewayWithdrawn, h.failures
	case gatewayWaiting:
		needed = 1
	}
	if h.contrary++; h.contrary < needed {
		return false
	}
	h.state, h.since, h.contrary = next, now, 0
	return true
}
