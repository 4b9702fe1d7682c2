package cluster

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/netip"
	"net/url"
	"os"
	"slices"
	"sync"
	"time"

	"go.etcd.io/etcd/client/pkg/v3/transport"

	"meshflow/controller/internal/core"
	"meshflow/controller/internal/datadir"
	"meshflow/controller/internal/store"
)

// The embedded store's TCP ports.
const (
	PeerPort   = 6657
	ClientPort = 6658
)

var (
	errSeat     = errors.New("cannot run the embedded store")
	errReseated = errors.New("this controller has become a voter")
)

// SeatConfig says how a controller finds the embedded store, and takes part in it.
type SeatConfig struct {
	ID      string
	Dir     datadir.Dir
	Address netip.Addr // if not given, that of the router on this machine
	Join    []netip.Addr
	// Heard returns the addresses of controllers whose beacons arrive.
	Heard func(context.Context) []netip.Addr
	Log   *slog.Logger
}

// A Seat is a controller's place in the embedded store: as a voter, as a learner, or only as a client.
// The nil Seat is that of an existing store.
type Seat struct {
	SeatConfig
	tls transport.TLSInfo

	mu      sync.Mutex // guards the rest
	running *store.Member
	roll    roll
	listed  []core.Member
	known   []netip.Addr // of the members, as saved
}

// A roll is who is there.
type roll struct {
	alive   map[string]core.Peer
	leaving []string
	router  netip.Addr // on this machine
}

// OpenSeat starts this controller's member, if it has one. One that knows of no cluster founds one.
func OpenSeat(config SeatConfig) (_ *Seat, err error) {
	s := &Seat{SeatConfig: config}
	certificate, key, err := s.Dir.ClusterFiles()
	if err != nil {
		return nil, err
	}
	// All controllers share one certificate, so it cannot name their addresses.
	s.tls = transport.TLSInfo{
		CertFile: certificate, KeyFile: key, TrustedCAFile: certificate, ClientCertAuth: true, ServerName: datadir.ClusterName, SkipClientSANVerify: true,
	}
	var joiner bool
	if s.known, joiner, err = s.Dir.Peers(); err != nil {
		return nil, err
	}
	if store.Exists(s.path()) || !joiner && len(s.Join) == 0 {
		err = s.start("")
	}
	return s, err
}

func (s *Seat) path() string { return s.Dir.Path("etcd") }

func secureURL(a netip.Addr, port uint16) url.URL {
	return url.URL{Scheme: "https", Host: netip.AddrPortFrom(a, port).String()}
}

// address is the one that other members reach this one at. It may be unknown as yet.
func (s *Seat) address() netip.Addr { return cmp.Or(s.Address, s.present().router) }

func (s *Seat) start(others string) error {
	bound := cmp.Or(s.Address, netip.IPv4Unspecified())
	p := store.Peering{Name: s.ID, ListenPeers: secureURL(bound, PeerPort), ListenUsers: secureURL(bound, ClientPort), TLS: s.tls, Others: others}
	if p.Advertised = secureURL(s.address(), PeerPort); !s.address().IsValid() {
		p.Advertised.Host = fmt.Sprint("localhost:", PeerPort)
	}
	member, err := store.Start(s.path(), p)
	s.mu.Lock()
	defer s.mu.Unlock()
	s.running = member
	return err
}

// Close stops the member, if there is one.
func (s *Seat) Close() {
	if member := s.member(); member != nil {
		member.Close()
		s.mu.Lock()
		defer s.mu.Unlock()
		s.running = nil
	}
}

// vacate removes a copy that the cluster has disowned. The list of peers keeps this controller from founding another.
func (s *Seat) vacate() error {
	s.Close()
	return cmp.Or(s.Dir.SavePeers(s.known), os.RemoveAll(s.path()))
}

// abdicate reports whether the cluster can do without this controller.
func (s *Seat) abdicate() bool {
	member := s.member()
	if member == nil || !member.Votes() {
		return true
	}
	return slices.ContainsFunc(s.members(), func(m core.Member) bool { return m.Votes && m.ID != s.ID }) && member.Abdicate() == nil
}

// leave waits while the others take this member's vote away, for which they may need it.
func (s *Seat) leave(ctx context.Context) error {
	const patience = time.Minute
	member := s.member()
	if member == nil {
		return nil
	}
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	if member.Wait(ctx) == nil {
		return errors.New("this controller has been removed, but the others have yet to take its vote away")
	}
	return s.vacate()
}

func (s *Seat) endpoints(ctx context.Context) (all []string) {
	s.mu.Lock()
	known := s.known
	s.mu.Unlock()
	for _, a := range slices.Concat(s.Join, known, s.Heard(ctx)) {
		if endpoint := secureURL(a, ClientPort); !slices.Contains(all, endpoint.String()) {
			all = append(all, endpoint.String())
		}
	}
	return all
}

func (s *Seat) member() *store.Member {
	if s == nil {
		return nil
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.running
}

func (s *Seat) members() []core.Member {
	if s == nil {
		return nil
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.listed
}

func (s *Seat) tell(r roll) {
	if s != nil {
		s.mu.Lock()
		defer s.mu.Unlock()
		s.roll = r
	}
}

func (s *Seat) present() roll {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.roll
}
