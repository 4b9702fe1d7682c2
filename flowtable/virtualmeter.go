package flowtable

// OpenFlow's virtual meters. They take a slot like any other meter, but no flow can name them.
const (
	meterSlowPath   uint32 = 0xfffffffd // OFPM_SLOWPATH: packets that the datapath leaves to the interpreter
	meterController uint32 = 0xfffffffe // OFPM_CONTROLLER: packet-ins
)

func isVirtualMeter(id uint32) bool { return id == meterSlowPath || id == meterController }

// passesSlowPathMeter does not meter what bypasses the tables, so that no meter can cut a router off.
func (r *packetRun) passesSlowPathMeter() bool {
	meter := r.meters[meterSlowPath]
	if meter == nil || r.mesh && r.bypass.reason(&r.headers) != "" {
		return true
	}
	return r.police(meter)
}

// PreparePacketIn returns the frame that the controllers get for a packet from a port,
// or nil if the controller meter drops it. It needs all changes committed.
func (p *Pipeline) PreparePacketIn(inPort uint32, data []byte) []byte {
	if IsNeighbor(inPort) {
		data = restoreDiscoveryAddresses(data)
	}
	meter := p.meters[meterController]
	if meter == nil {
		return data
	}
	r, err := p.newPacketRun(Packet{Frame: data, InPort: inPort}, p.epoch)
	if err != nil || !r.police(meter) {
		return nil
	}
	return r.data
}
