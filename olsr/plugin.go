package olsr

import (
	"fmt"
	"slices"
	"time"

	"meshflow/olsr/wire"
)

// An Overheard is a flooded message that the router's owner may want to decode, as olsrd's plugins do.
type Overheard struct {
	wire.Message
	Via Hop // the neighbour that it first came from
}

const maxOverheard = 256 // more than one datagram can hold of messages with a body

// Overheard returns the HNA messages, and those of unknown types, that were new
// in the datagram last received. They share memory with it.
func (r *Router) Overheard() []Overheard { return r.overheard }

func (r *Router) keepOverheard(l *link, m *wire.Message) {
	if m.Type != r.tcType() && m.Type != wire.TypeMID && len(r.overheard) < maxOverheard {
		r.overheard = append(r.overheard, Overheard{*m, l.hop()})
	}
}

// Flood sends the mesh a message of a type that OLSR does not know, as olsrd's plugins do.
func (r *Router) Flood(t wire.Type, validity time.Duration, body []byte, now time.Time) error {
	r.setTime(now)
	m := r.newMessage(t, validity, 255, slices.Clone(body))
	if len(body)%4 != 0 || slices.ContainsFunc(r.interfaces, func(i *iface) bool { return m.Size() > r.maxPayloadAt(i.MTU) }) {
		return fmt.Errorf("a body of %d bytes is too long for an interface, or no multiple of 4", len(body))
	}
	for _, i := range r.interfaces {
		r.enqueue(i, m, urgent)
	}
	return nil
}
