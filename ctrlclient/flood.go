package ctrlclient

import (
	"slices"

	"meshflow/flowtable"
	of "meshflow/openflow"
)

// floodWarnings records which warnings about FLOOD on the mesh have been logged for a connection.
type floodWarnings struct{ packetOut, flow bool }

const floodAdvice = "use a layer-2 controller on routers with --switch-port alone, or have it output to NORMAL on the mesh"

func (c *conn) warnOfFloodedPacket(m *of.PacketOut) {
	if c.floodWarnings.packetOut || !flowtable.FloodsRoutedPacket(m) {
		return
	}
	c.floodWarnings.packetOut = true
	c.config.Log.Warn("a controller floods routed packets, as a learning switch does: they follow the routes, but by way of the controller",
		"peer", c.socket.RemoteAddr(), "advice", floodAdvice)
}

func (c *conn) warnOfFloodingFlow(m *of.FlowMod) {
	if c.floodWarnings.flow || c.owner != flowtable.Controller || !floodsMesh(m) {
		return
	}
	c.floodWarnings.flow = true
	c.config.Log.Warn("a controller adds a flow that floods the mesh, as a hub does: its packets go to all neighbours, and reach no LAN",
		"peer", c.socket.RemoteAddr(), "advice", floodAdvice)
}

// floodsMesh reports whether a flow takes packets from a mesh port to FLOOD.
func floodsMesh(m *of.FlowMod) bool {
	field, _ := m.Match.Get(of.FieldInPort)
	inPort := uint32(field.Uint())
	if !flowtable.IsNeighbor(inPort) && inPort != of.PortLocal {
		return false
	}
	floods := func(a of.Action) bool { return a.Type == of.ActionOutput && a.Port == of.PortFlood }
	return slices.ContainsFunc(m.Instructions, func(in of.Instruction) bool { return slices.ContainsFunc(in.Actions, floods) })
}
