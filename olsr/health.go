package olsr

import (
	"math"
	"net/netip"
	"slices"
	"time"

	"meshflow/olsr/internal/timer"
)

// health is what is known of a link beyond its HELLOs. It can take a link away
// only while no HELLO arrives. A link that is heard but in doubt becomes the
// last resort, so no mistake here can cut a router off.
type health struct {
	failed bool // its probes have stopped returning
	silent bool // and no HELLO has come since

	abandonedAt instant

	flaps       float64 // halves every flapHalfLife
	lastFlap    instant
	dampedUntil instant
}

const (
	flapHalfLife = 20 * time.Second
	dampingFlaps = 2.5 // the third in quick succession
	maxFlaps     = 8   // which damp for a minute
)

// lastResort is the worst quality that olsrd still uses.
var lastResort = quality{leastUseful, leastUseful}

func (h *health) flap(now instant) {
	h.flaps = min(h.flaps*math.Exp2(-float64(now-h.lastFlap)/float64(flapHalfLife))+1, maxFlaps)
	if h.lastFlap = now; h.flaps >= dampingFlaps {
		h.dampedUntil = now + time.Duration(math.Log2(h.flaps)*float64(flapHalfLife))
	}
}

// SetFailed passes on the verdict of a faster test than HELLOs, such as echoes.
// A link that fails is lost at once. If HELLOs still arrive on it, it is used
// only where there is no other way, until the verdict is taken back.
func (r *Router) SetFailed(ifaceName string, remote netip.Addr, failed bool, now time.Time) {
	r.setTime(now)
	if at, ok := r.findLink(ifaceName, remote); ok && r.links[at].failed != failed {
		l := r.links[at]
		l.failed, l.silent = failed, failed
		r.evaluate(l)
	}
}

// abandon follows up the loss of a link that may have carried traffic. Routes
// move to their alternates before anything is computed, and the news leaves
// without the usual wait: routers upstream keep sending this way until they hear it.
func (r *Router) abandon(l *link) {
	lost := Hop{l.iface.Name, l.remote}
	if !slices.ContainsFunc(r.routes, func(route Route) bool { return route.hop() == lost }) {
		return
	}
	l.abandonedAt, r.routes = r.now, slices.Clone(r.routes)
	for i := range r.routes {
		route := &r.routes[i]
		if route.Alternate == lost {
			route.Alternate = Hop{}
		} else if route.hop() == lost && route.Alternate != (Hop{}) {
			route.Interface, route.Gateway, route.Alternate = route.Alternate.Interface, route.Alternate.Gateway, Hop{}
		}
	}
	const publishing = 2 * time.Millisecond
	r.routeTimer.Expedite(r.now + publishing)
	r.tcTimer.Expedite(r.now + r.jitter(alarmJitter))
	r.alarmed = true
}

// welcomeBack takes back the news of a link's loss as quickly as it went out. The
// backoff that the loss has caused would otherwise cut routers off for seconds.
func (r *Router) welcomeBack(l *link) {
	if r.now-l.abandonedAt < 2*r.config.TCInterval {
		l.iface.helloTimer.Expedite(r.now + r.jitter(alarmJitter))
		r.tcTimer.Expedite(r.now + timer.HelloJitter + r.jitter(timer.HelloJitter))
	}
}

// alarmJitter keeps the two ends of a link from speaking at the same moment.
const alarmJitter = 5 * time.Millisecond
