package settings

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"
)

const maxWatches = 256

// A Watch is traffic whose rate an application wants measured.
type Watch struct {
	ID   string `json:"id"`
	Kind string `json:"kind"` // flow, link, router or prefix

	// A flow has Source and Destination, and may have Protocol and Port. A prefix has Destination.
	Source      netip.Prefix `json:"source,omitzero"`
	Destination netip.Prefix `json:"destination,omitzero"`
	Protocol    string       `json:"protocol,omitempty"` // tcp or udp
	Port        uint16       `json:"port,omitempty"`     // of the destination
	// A router has Router. A link leads from Router to Neighbor.
	Router   netip.Addr `json:"router,omitzero"`
	Neighbor netip.Addr `json:"neighbor,omitzero"`

	// Mode is push (the default: the router reports changes), adaptive (polled
	// every 0.5 to 5 s), or fixed (polled every IntervalSeconds, from 0.5 to 3600).
	Mode            string  `json:"mode,omitempty"`
	IntervalSeconds float64 `json:"interval_seconds,omitempty"`
}

// Key implements Setting.
func (w Watch) Key() string      { return KindWatches + "/" + w.ID }
func (w Watch) putInto(set *Set) { set.Watches[w.ID] = w }

// watchFields says which of the fields that select traffic are set.
type watchFields struct{ source, destination, router, neighbor bool }

var watchKinds = map[string]struct {
	fields watchFields
	help   string
}{
	"flow":   {watchFields{source: true, destination: true}, "source and destination, and may have protocol and port"},
	"prefix": {watchFields{destination: true}, "just a destination"},
	"router": {watchFields{router: true}, "just a router"},
	"link":   {watchFields{router: true, neighbor: true}, "just router and neighbor"},
}

func (w Watch) normalize() (Setting, error) {
	w.Kind, w.Protocol, w.Mode = lower(w.Kind), lower(w.Protocol), lower(w.Mode)
	w.Source, w.Destination = w.Source.Masked(), w.Destination.Masked()
	if w.Mode == "" && w.IntervalSeconds != 0 {
		w.Mode = "fixed"
	}
	w.Mode = cmp.Or(w.Mode, "push")
	err := cmp.Or(normalizeID(&w.ID), w.validate())
	return w, err
}

func (w Watch) validate() error {
	given := watchFields{w.Source.IsValid(), w.Destination.IsValid(), w.Router.IsValid(), w.Neighbor.IsValid()}
	kind, known := watchKinds[w.Kind]
	intervalInRange := w.IntervalSeconds >= 0.5 && w.IntervalSeconds <= 3600
	switch {
	case !known:
		return errors.New("the kind is flow, link, router or prefix")
	case given != kind.fields || w.Kind != "flow" && w.Protocol != "":
		return fmt.Errorf("a %s has %s", w.Kind, kind.help)
	case given.source && w.Source.Addr().Is4() != w.Destination.Addr().Is4(), given.neighbor && w.Neighbor.Is4() != w.Router.Is4():
		return errors.New("both ends must be of one address family")
	case w.Protocol != "tcp" && w.Protocol != "udp" && (w.Protocol != "" || w.Port != 0):
		return errors.New("the protocol is tcp or udp, and a port needs one")
	case w.Mode != "push" && w.Mode != "adaptive" && w.Mode != "fixed":
		return errors.New("the mode is push, adaptive or fixed")
	case w.Mode == "fixed" && !intervalInRange, w.Mode != "fixed" && w.IntervalSeconds != 0:
		return errors.New("interval_seconds goes with the mode fixed, and is from 0.5 to 3600")
	}
	return nil
}

// overlaps reports whether a packet could match both watches. A flow table would count it for only one of them.
func (w Watch) overlaps(other Watch) bool {
	sameProtocol := w.Protocol == "" || other.Protocol == "" || w.Protocol == other.Protocol
	samePort := w.Port == 0 || other.Port == 0 || w.Port == other.Port
	sameFlow := w.Source.Overlaps(other.Source) && sameProtocol && samePort
	return w.Kind == other.Kind && w.Destination.Overlaps(other.Destination) && (w.Kind == "prefix" || sameFlow)
}

func (w Watch) admit(set *Set) error {
	for _, other := range set.Watches {
		if other.ID != w.ID && w.overlaps(other) {
			return conflict("the watch %s counts some of the same packets", other.ID)
		}
	}
	return checkLimit(set.Watches, w.ID, maxWatches, "watches")
}
