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
	"sync/atomic"
	"time"

	"go.etcd.io/etcd/client/pkg/v3/transport"

	"meshflow/controller/internal/datadir"
	"meshflow/controller/internal/mastership"
	"meshflow/controller/internal/record"
	"meshflow/controller/internal/store"
)

// The embedded store's TCP ports.
const (
	PeerPort   = 6657
	ClientPort = 6658
)

var (
	errEmbedded    = errors.New("cannot run the embedded store")
	errRoleChanged = errors.New("this controller has become a voter")
)

// EmbeddedConfig says how a controller finds the embedded etcd cluster, and at which address it joins.
type EmbeddedConfig struct {
	ID      string
	Dir     datadir.Dir
	Address netip.Addr // if not given, that of the router on this machine
	Join    []netip.Addr
	// Discover returns the addresses of controllers whose beacons arrive.
	Discover func(context.Context) []netip.Addr
	Log      *slog.Logger
}

// Embedded manages a controller's role in the embedded etcd cluster: voter, learner, or only client.
// It is nil with an external etcd.
type Embedded struct {
	EmbeddedConfig
	tls transport.TLSInfo

	running atomic.Pointer[store.Member] // nil while this controller is only a client

	mu     sync.Mutex // guards the rest
	status status
	listed []mastership.Member
	known  []netip.Addr // the members' addresses, as saved in the data directory
}

// A status is what the session has last learnt about the controllers.
type status struct {
	alive   map[string]record.Peer
	leaving []string
	router  netip.Addr // on this machine
}

// OpenEmbedded starts this controller's etcd member, if it has one. If it knows of no cluster, it bootstraps a new one.
func OpenEmbedded(config EmbeddedConfig) (_ *Embedded, err error) {
	e := &Embedded{EmbeddedConfig: config}
	certificate, key, err := e.Dir.ClusterFiles()
	if err != nil {
		return nil, err
	}
	// All controllers share one certificate, so it cannot name their addresses.
	e.tls = transport.TLSInfo{
		CertFile: certificate, KeyFile: key, TrustedCAFile: certificate,
		ClientCertAuth: true, ServerName: datadir.ClusterName, SkipClientSANVerify: true,
	}
	var joiner bool
	e.known, joiner, err = e.Dir.Peers()
	if err != nil {
		return nil, err
	}
	if store.Exists(e.path()) || !joiner && len(e.Join) == 0 {
		err = e.start("")
	}
	return e, err
}

func (e *Embedded) path() string { return e.Dir.Path("etcd") }

func secureURL(a netip.Addr, port uint16) url.URL {
	return url.URL{Scheme: "https", Host: netip.AddrPortFrom(a, port).String()}
}

// address is where other members reach this one. It is invalid until the local router has connected, unless configured.
func (e *Embedded) address() netip.Addr { return cmp.Or(e.Address, e.currentStatus().router) }

func (e *Embedded) start(others string) error {
	bound := cmp.Or(e.Address, netip.IPv4Unspecified())
	p := store.MemberConfig{
		Name: e.ID, TLS: e.tls, Others: others,
		ListenPeers: secureURL(bound, PeerPort), ListenClients: secureURL(bound, ClientPort), Advertised: secureURL(e.address(), PeerPort),
	}
	if !e.address().IsValid() {
		p.Advertised.Host = fmt.Sprint("localhost:", PeerPort)
	}
	member, err := store.Start(e.path(), p)
	e.running.Store(member)
	return err
}

// Close stops the member, if there is one.
func (e *Embedded) Close() {
	if member := e.member(); member != nil {
		member.Close()
		e.running.Store(nil)
	}
}

// discard deletes the data of a member that the cluster has removed. The saved peers keep it from bootstrapping a new cluster.
func (e *Embedded) discard() error {
	e.Close()
	return cmp.Or(e.Dir.SavePeers(e.known), os.RemoveAll(e.path()))
}

// handOver passes on etcd's leadership if this member has it, and reports whether the cluster can do without this member.
func (e *Embedded) handOver() bool {
	member := e.member()
	if member == nil || !member.Votes() {
		return true
	}
	otherVoter := func(m mastership.Member) bool { return m.Votes && m.ID != e.ID }
	return slices.ContainsFunc(e.members(), otherVoter) && member.TransferLeadership() == nil
}

// leave keeps the member running until the others have removed it, since they may need its vote to do so.
func (e *Embedded) leave(ctx context.Context) error {
	member := e.member()
	if member == nil {
		return nil
	}
	ctx, cancel := context.WithTimeout(ctx, time.Minute)
	defer cancel()
	if member.Wait(ctx) == nil {
		return errors.New("this controller has been removed, but the others have yet to take its vote away")
	}
	return e.discard()
}

func (e *Embedded) endpoints(ctx context.Context) (all []string) {
	e.mu.Lock()
	known := e.known
	e.mu.Unlock()
	for _, a := range slices.Concat(e.Join, known, e.Discover(ctx)) {
		if endpoint := secureURL(a, ClientPort); !slices.Contains(all, endpoint.String()) {
			all = append(all, endpoint.String())
		}
	}
	return all
}

func (e *Embedded) member() *store.Member {
	if e == nil {
		return nil
	}
	return e.running.Load()
}

func (e *Embedded) members() []mastership.Member {
	if e == nil {
		return nil
	}
	e.mu.Lock()
	defer e.mu.Unlock()
	return e.listed
}

func (e *Embedded) setStatus(r status) {
	if e != nil {
		e.mu.Lock()
		defer e.mu.Unlock()
		e.status = r
	}
}

func (e *Embedded) currentStatus() status {
	e.mu.Lock()
	defer e.mu.Unlock()
	return e.status
}
