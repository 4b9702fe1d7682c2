// Package session holds each router's connection: the handshake, this controller's role on it, and what the router has been told.
//
// A session is attached to the topology once this controller is the router's master, and the router has reported itself,
// its neighbours and the flows that it has kept. Except for [Manager.Serve], all is used from one goroutine.
package session

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"net"
	"time"

	"meshflow/controller/internal/pipeline"
	"meshflow/controller/internal/topology"
	"meshflow/controller/internal/traffic"
	of "meshflow/openflow"
)

const (
	// ConfirmTimeout is how long one router's barrier may hold up all other routers.
	ConfirmTimeout = 5 * time.Second
	// ReportTimeout is how long a router may take for its first reports, and for its link state.
	ReportTimeout = 10 * time.Second
)

// These close a session after the timeout of the same name.
var (
	ErrConfirmTimeout = fmt.Errorf("it has left a request unanswered for over %v", ConfirmTimeout)
	ErrReportTimeout  = fmt.Errorf("it has left a request unanswered for over %v", ReportTimeout)
)

// Conn is an OpenFlow connection, as channel.Conn documents it.
type Conn interface {
	Send(of.Message) (xid uint32)
	Reply(xid uint32, m of.Message)
	Call(context.Context, ...of.Message) ([]of.Message, error)
	SetQuiet(bool)
	Close(reason error)
	RemoteAddr() net.Addr
	TLS() tls.ConnectionState
}

// A Session is a connected router.
type Session struct {
	Conn
	Router *topology.Router // a new one whenever this controller steps down

	Renewing bool // it has been sent a new certificate
	IsMaster bool
	Planned  bool   // a traffic plan has included it since this controller became its master
	exports  bool   // its link state
	syncXID  uint32 // of the barrier that follows its first reports

	// In a cluster:
	Master     *of.MeshMaster // the router's report on its master; nil until it has sent one
	OrphanedAt time.Time      // when it last reported that it had lost its master
	Generation uint64         // of this controller's role request
	Rank       int            // as last sent in a MeshStandby

	loadWaiters []chan struct{}
	installed
}

// IsLoopback reports whether the router runs on this machine, so that its reports take no airtime.
func (s *Session) IsLoopback() bool {
	peer, ok := s.RemoteAddr().(*net.TCPAddr)
	return ok && peer.IP.IsLoopback()
}

// Certificate returns the router's, or nil without TLS.
func (s *Session) Certificate() *x509.Certificate {
	if chain := s.TLS().PeerCertificates; len(chain) > 0 {
		return chain[0]
	}
	return nil
}

// CertificateName returns the name for which the router's key was made, or "" without TLS.
func (s *Session) CertificateName() string {
	if certificate := s.Certificate(); certificate != nil {
		return certificate.Subject.CommonName
	}
	return ""
}

// BecomeMaster takes the master role in a cluster.
func (s *Session) BecomeMaster(generation uint64, now time.Time) {
	s.Generation = generation
	s.Send(&of.RoleRequest{RoleClaim: of.RoleClaim{Role: of.RoleMaster, GenerationID: generation}})
	s.synchronize(now)
}

// synchronize asks the router for all that its master needs to know.
func (s *Session) synchronize(now time.Time) {
	s.IsMaster = true
	s.Planned = false
	s.Router.Since = now
	s.subscribe()
	s.Send(&of.MeshLoadThreshold{Percent: 100 * traffic.Threshold, QueuePackets: topology.StandingQueue})
	s.Send(pipeline.DeleteFlows(pipeline.WatchCookie, pipeline.KindMask))
	s.WatchRates(nil)
	s.Send(pipeline.RequestFlows(pipeline.SteerCookie, pipeline.OwnMask))
	s.syncXID = s.Send(&of.BarrierRequest{})
}

// StandBy tells the router this controller's place in the line of its next masters: from 1, or 0 for none.
func (s *Session) StandBy(rank int) {
	s.Rank = rank
	s.Send(&of.MeshStandby{Rank: uint8(rank)})
}

// SetMaster takes in the router's report on its master.
func (s *Session) SetMaster(report *of.MeshMaster, now time.Time) {
	if !report.Present && (s.Master == nil || s.Master.Present) {
		s.OrphanedAt = now
	}
	s.Master = report
	s.setKeepalive()
}

// RequestLinkState subscribes to the router's OLSR database.
func (s *Session) RequestLinkState() {
	s.exports = true
	s.subscribe()
}

func (s *Session) subscribe() {
	reports := of.ReportRouter | of.ReportDatapath
	if s.IsMaster {
		reports |= of.ReportNeighbors | of.ReportPortRates | of.ReportAlarms | of.ReportTraffic | of.ReportMulticast |
			of.ReportNextHops | of.ReportGateways
	}
	if s.exports {
		reports |= of.ReportLinkState
	}
	s.setKeepalive()
	s.Send(&of.MeshSubscribe{Reports: reports})
}

// setKeepalive allows long silences on a connection that only stands by.
func (s *Session) setKeepalive() {
	s.SetQuiet(!s.IsMaster && !s.exports && s.Master != nil && s.Master.Present)
}

// WatchRates has the router report the rates of the flows with these cookies, and of no others.
func (s *Session) WatchRates(cookies []uint64) {
	const changePercent, changeBytes = 15, 2000 // a rate is reported when it has changed by both
	if !s.IsMaster {
		cookies = nil
	}
	s.Send(&of.MeshRateWatch{ChangePercent: changePercent, ChangeBytes: changeBytes, Cookies: cookies})
}

// RequestLoad asks for the load of the router's interfaces. The channel closes when that
// has come. It is nil if too many requests are unanswered.
func (s *Session) RequestLoad() <-chan struct{} {
	const maxWaiters = 16
	if len(s.loadWaiters) == maxWaiters {
		return nil
	}
	arrived := make(chan struct{})
	s.loadWaiters = append(s.loadWaiters, arrived)
	s.Send(&of.MeshLoadRequest{})
	return arrived
}

// SuppressAlarms has the router hold off load alarms for a while, if one has brought no relief in time.
func (s *Session) SuppressAlarms(now time.Time) {
	const reliefTimeout, holdOff = 2 * time.Second, 10 * time.Second
	r := s.Router
	if len(r.Overloaded) == 0 {
		r.AlarmedAt = time.Time{}
	} else if !r.AlarmedAt.IsZero() && now.Sub(r.AlarmedAt) > reliefTimeout {
		r.AlarmedAt = time.Time{}
		r.AlarmsHeldUntil = now.Add(holdOff)
		s.Send(&of.MeshHoldOff{Reports: of.ReportAlarms, Milliseconds: uint32(holdOff.Milliseconds())})
	}
}
