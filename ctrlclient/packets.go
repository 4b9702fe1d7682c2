package ctrlclient

import (
	"time"

	"meshflow/flowtable"
	of "meshflow/openflow"
)

// Packet-ins are limited to 5,000 a second, in bursts of 1,000.
const (
	packetInInterval = 200 * time.Microsecond
	packetInBurst    = 1000
)

// SlowPacket runs a packet that the datapath could not handle through the interpreter.
func (s *Switch) SlowPacket(packet flowtable.Packet) {
	s.lockAndCommit(func() { s.deliver(packet, s.pipeline.Process(packet, time.Now())) })
}

// PacketIn passes on a packet that the datapath sends to the controllers.
func (s *Switch) PacketIn(inPort uint32, out flowtable.Output, cause flowtable.CounterID) {
	s.lockAndCommit(func() {
		s.pipeline.Cause(&out, cause)
		s.packetIn(inPort, out)
	})
}

func (c *conn) packetOut(m *of.PacketOut) (err error) {
	if m.BufferID != of.NoBuffer {
		return errNoBuffers(m.BufferID)
	}
	if refusal := c.ifWritable(func() { err = c.executePacketOut(m) }); refusal != nil {
		return refusal
	}
	if err == nil {
		c.warnOfFloodedPacket(m)
	}
	return err
}

// Send does what a controller's packet-out would.
func (s *Switch) Send(m *of.PacketOut) (err error) {
	s.lockAndCommit(func() { err = s.executePacketOut(m) })
	return err
}

// executePacketOut needs the lock.
func (s *Switch) executePacketOut(m *of.PacketOut) error {
	outputs, err := s.pipeline.PacketOut(m, time.Now())
	s.deliver(flowtable.Packet{Frame: m.Data, InPort: m.InPort}, outputs)
	return err
}

func errNoBuffers(id uint32) error {
	return of.Errorf(of.ErrBufferUnknown, "no buffer %d: this switch sends whole packets and keeps none", id)
}

func (s *Switch) deliver(from flowtable.Packet, outputs []flowtable.Output) {
	for _, out := range outputs {
		if out.Port == of.PortController {
			s.packetIn(from.InPort, out)
		} else if err := s.datapath.Transmit(from, out); err != nil {
			s.config.Log.Debug("cannot send a packet", "port", out.Port, "error", err)
		}
	}
}

func (s *Switch) packetIn(inPort uint32, out flowtable.Output) {
	if port, _ := s.pipeline.Port(inPort); port.Config&of.PortConfigNoPacketIn != 0 {
		return
	}
	out.Frame = s.pipeline.PreparePacketIn(inPort, out.Frame)
	if out.Frame == nil {
		s.droppedPacketIns.Add(1)
		return
	}
	now := time.Now()
	if s.nextPacketIn.Before(now) {
		s.nextPacketIn = now
	}
	if s.nextPacketIn.Sub(now) > packetInBurst*packetInInterval {
		s.droppedPacketIns.Add(1)
		return
	}
	s.nextPacketIn = s.nextPacketIn.Add(packetInInterval)

	const largestData = of.MaxSize - 128
	m := &of.PacketIn{
		BufferID: of.NoBuffer, Reason: out.Reason, TableID: out.Table, Cookie: out.Cookie,
		Match:    of.Match{of.Uint(of.FieldInPort, uint64(inPort))},
		TotalLen: uint16(min(len(out.Frame), of.MaxSize)), Data: out.Frame[:min(len(out.Frame), largestData)],
	}
	if out.Metadata != 0 {
		m.Match = append(m.Match, of.Uint(of.FieldMetadata, out.Metadata))
	}
	if out.TunnelID != 0 {
		m.Match = append(m.Match, of.Uint(of.FieldTunnelID, out.TunnelID))
	}
	s.broadcast(m, func(a *of.AsyncConfig) [2]uint32 { return a.PacketInMask }, m.Reason)
}
