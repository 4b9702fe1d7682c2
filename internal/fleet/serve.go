package fleet

import (
	"bufio"
	"maps"
	"net"
	"net/netip"
	"slices"
	"time"

	of "meshflow/openflow"
)

func (r *router) send(xid uint32, m of.Message) {
	if frame, err := of.Append(nil, xid, m); err == nil && r.conn != nil {
		_, _ = r.conn.Write(frame) // the reader notices a broken connection
	}
}

func (r *router) report(kind of.Reports, m of.Message) {
	if r.reports&kind != 0 {
		r.send(0, m)
	}
}

func (f *Fleet) serve(r *router, conn net.Conn) {
	in := bufio.NewReader(conn)
	for {
		frame, err := of.ReadFrame(in, nil)
		if err != nil {
			return
		}
		h, m, _ := of.Decode(frame) // what is malformed goes unanswered
		f.mu.Lock()
		if r.conn == conn {
			f.handle(r, h.XID, m)
		}
		f.mu.Unlock()
	}
}

func (f *Fleet) handle(r *router, xid uint32, m of.Message) {
	switch m := m.(type) {
	case *of.Hello:
		r.send(xid, of.NewHello())
	case *of.FeaturesRequest:
		r.send(xid, &of.FeaturesReply{DatapathID: uint64(r.node + 1)})
	case *of.EchoRequest:
		r.send(xid, &of.EchoReply{Data: m.Data})
	case *of.BarrierRequest:
		r.send(xid, &of.BarrierReply{})
	case *of.MultipartRequest:
		reply := &of.MultipartReply{Type: m.Type}
		for _, flow := range r.flows {
			reply.Flows = append(reply.Flows, of.FlowStats{Cookie: flow.Cookie, Match: flow.Match, Instructions: flow.Instructions})
		}
		r.send(xid, reply)
	case *of.MeshSubscribe:
		f.subscribe(r, m.Reports)
	case *of.FlowMod:
		f.modify(r, xid, m)
	case *of.MeshPathUpdate:
		if m.Reset {
			clear(r.routes)
		}
		for _, route := range m.Routes {
			delete(r.routes, route.Prefix)
			if route.Via.IsValid() {
				r.routes[route.Prefix] = NodeOf(route.Via)
			}
			f.countChange()
		}
	}
}

func (f *Fleet) subscribe(r *router, reports of.Reports) {
	if r.NoDatapathReport {
		reports &^= of.ReportDatapath
	}
	r.reports = reports &^ r.reports // only the new ones are sent at once
	r.report(of.ReportRouter, r.description())
	r.report(of.ReportNeighbors, r.neighbors())
	if r.reports&of.ReportLinkState != 0 {
		for part := range slices.Chunk(f.routers, 100) {
			m := &of.MeshLinkState{Reset: part[0].node == 0, More: part[len(part)-1].node < len(f.routers)-1}
			for _, other := range part {
				m.Nodes = append(m.Nodes, other.advertisement())
			}
			r.send(0, m)
		}
	}
	r.report(of.ReportDatapath, &of.MeshDatapath{Problem: r.problem})
	r.reports = reports
}

// modify keeps only flows that send a destination to a port.
func (f *Fleet) modify(r *router, xid uint32, m *of.FlowMod) {
	if m.Command == of.FlowDelete {
		maps.DeleteFunc(r.flows, func(_ netip.Prefix, flow *of.FlowMod) bool { return flow.Cookie&m.CookieMask == m.Cookie&m.CookieMask })
	}
	field, ok := m.Match.Get(of.FieldIPv4Dst)
	if !ok || m.Command == of.FlowAdd && len(m.Instructions[0].Actions) == 0 {
		return
	}
	prefix := netip.PrefixFrom(netip.AddrFrom4([4]byte(field.Value)), 32)
	if ones, _ := net.IPMask(field.Mask).Size(); field.Mask != nil {
		prefix = netip.PrefixFrom(prefix.Addr(), ones)
	}
	delete(r.flows, prefix)
	if m.Command == of.FlowAdd && r.MaxFlows > 0 && len(r.flows) == r.MaxFlows {
		r.send(xid, &of.ErrorMessage{Code: of.ErrTableFull})
	} else if m.Command == of.FlowAdd {
		r.flows[prefix] = m
	}
	f.countChange()
}

func (f *Fleet) countChange() {
	f.changes++
	f.lastChange = time.Now()
}
