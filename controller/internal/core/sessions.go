package core

import (
	"time"

	"meshflow/controller/internal/session"
	of "meshflow/openflow"
)

// observer passes what happens in a session to the packages that it concerns.
type observer struct{ *Core }

func (o observer) Described(*session.Session) {
	o.mastership.Notify()
	o.exporters.SelectFirst(time.Now())
}

func (o observer) Attached(s *session.Session) {
	o.sendPolicy(s)
	o.installer.Add(s)
	o.slices.Reconcile(s)
	o.exporters.SelectFirst(time.Now())
}

func (o observer) Received(s *session.Session, xid uint32, m of.Message) {
	switch m := m.(type) {
	case *of.MeshRouter:
		o.identify(s)
	case *of.MeshLinkState:
		o.exporters.Receive(s, m, time.Now())
	case *of.MeshMaster:
		o.mastership.Receive(s, m, time.Now())
	case *of.MeshPathRequest:
		s.Reply(xid, o.snapshots.AnswerPathRequest(s.Router, m.Destination))
	case *of.BarrierReply:
		o.installer.Confirm(s, xid)
	case *of.MultipartReply:
		o.monitor.ReceiveStats(s, xid, m)
	case *of.MeshRates:
		o.monitor.ReceiveRates(s, m.Rates)
	case *of.PacketIn, *of.FlowRemoved, *of.PortStatus:
		o.slices.Notify(s.Router, m)
	}
}

func (o observer) Released(s *session.Session) {
	o.slices.Stop(s.Router)
	o.installer.Remove(s)
}

func (o observer) Closed(s *session.Session) {
	o.mastership.Notify()
	o.exporters.Remove(s, time.Now())
}
