package flowtable

import (
	"errors"

	of "meshflow/openflow"
)

// NoDatapath is the Datapath of a pipeline that forwards nothing by itself.
type NoDatapath struct{}

// Commit has nothing to change.
func (NoDatapath) Commit(*Changes) error { return nil }

// Usage has seen no packet.
func (NoDatapath) Usage(ids []CounterID) []Usage { return make([]Usage, len(ids)) }

// ResetCounter has nothing to reset.
func (NoDatapath) ResetCounter(CounterID) {}

// Police lets everything pass.
func (NoDatapath) Police(*Meter, int) int { return -1 }

// MeterUsage has seen no packet.
func (NoDatapath) MeterUsage(*Meter) (in of.Counter, bands [MaxBands]of.Counter) { return in, bands }

// PortUsage has seen no packet.
func (NoDatapath) PortUsage(uint32) (rx, tx of.Counter) { return rx, tx }

// Transmit has nowhere to send.
func (NoDatapath) Transmit(Packet, Output) error { return errors.New("the datapath is off") }
