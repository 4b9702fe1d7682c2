// Package store keeps the controller's settings in etcd, and can run an embedded etcd member.
package store

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/url"
	"os"
	"time"

	"go.etcd.io/bbolt"
	"go.etcd.io/etcd/client/pkg/v3/transport"
	clientv3 "go.etcd.io/etcd/client/v3"
	"go.etcd.io/etcd/server/v3/embed"
	"go.etcd.io/etcd/server/v3/etcdserver/api/v3client"
	"go.etcd.io/etcd/server/v3/storage/backend"
	"go.etcd.io/etcd/server/v3/storage/datadir"
	"go.etcd.io/etcd/server/v3/storage/wal"
	"go.uber.org/zap"
	"go.uber.org/zap/zapcore"

	"meshflow/internal/logqueue"
)

const quota = 256 << 20

// etcd's own sizes would claim 128 MB of disk and 10 GB of address space for a few kilobytes.
func init() {
	wal.SegmentSizeBytes = 2 << 20
	backend.InitialMmapSize = quota
}

// A Member is an embedded etcd.
type Member struct {
	server *embed.Etcd
	client *clientv3.Client
}

// MemberConfig configures a member of a cluster.
type MemberConfig struct {
	Name                       string
	ListenPeers, ListenClients url.URL
	Advertised                 url.URL
	TLS                        transport.TLSInfo
	// Others lists the members to join, as name=URL,… It is empty when bootstrapping, and for a member that already has its data.
	Others string
}

// Open starts a standalone controller's store, creating it if needed. It has no listener: only this process can reach it.
// The caller keeps other processes out of dir.
func Open(ctx context.Context, dir string) (*Member, error) {
	c := newConfig(dir, "meshflow")
	c.ListenPeerUrls, c.ListenClientUrls = nil, nil
	c.InitialCluster = c.InitialClusterFromName(c.Name)
	c.TickMs, c.ElectionMs = 50, 250 // even a lone member waits for an election
	c.AutoCompactionMode, c.AutoCompactionRetention = embed.CompactorModeRevision, "1000"
	m, err := start(c)
	if err != nil {
		return nil, err
	}
	ctx, cancel := context.WithTimeout(ctx, 30*time.Second)
	defer cancel()
	select {
	case <-m.server.Server.ReadyNotify():
		err = CheckFormat(ctx, m.client)
	case <-ctx.Done():
		err = ctx.Err()
		if len(m.server.Server.Cluster().Members()) > 1 {
			err = errors.New("it belongs to a cluster, and cluster.pem is missing")
		}
	}
	if err != nil {
		m.Close()
		return nil, fmt.Errorf("cannot open the store in %s: %w", dir, err)
	}
	return m, nil
}

// Start starts a member of a cluster, and does not wait for a quorum.
func Start(dir string, p MemberConfig) (*Member, error) {
	c := newConfig(dir, p.Name)
	c.ListenPeerUrls, c.ListenClientUrls = []url.URL{p.ListenPeers}, []url.URL{p.ListenClients}
	c.AdvertisePeerUrls, c.AdvertiseClientUrls = []url.URL{p.Advertised}, []url.URL{p.ListenClients}
	c.InitialCluster = c.InitialClusterFromName(c.Name)
	c.PeerTLSInfo, c.ClientTLSInfo, c.TlsMinVersion = p.TLS, p.TLS, "TLS1.3"
	c.EnableGRPCGateway = false
	if p.Others != "" {
		c.InitialCluster += "," + p.Others
		c.ClusterState = embed.ClusterStateFlagExisting
	}
	// An election begins after one to two timeouts, and must end while routers still keep a lost master's flows.
	c.TickMs, c.ElectionMs = 800, 4000
	c.AutoCompactionMode, c.AutoCompactionRetention = embed.CompactorModePeriodic, "1m"
	return start(c)
}

func newConfig(dir, name string) *embed.Config {
	c := embed.NewConfig()
	c.Name, c.Dir, c.QuotaBackendBytes = name, dir, quota
	c.SnapshotCount, c.SnapshotCatchUpEntries = 1000, 100 // the log since the last snapshot stays in memory
	stderr := logqueue.New(os.Stderr, nil)
	errorsOnly := zapcore.NewCore(zapcore.NewConsoleEncoder(zap.NewDevelopmentEncoderConfig()), stderr, zap.ErrorLevel)
	c.ZapLoggerBuilder = embed.NewZapLoggerBuilder(zap.New(logFilter{errorsOnly}).Named("etcd"))
	return c
}

func start(c *embed.Config) (_ *Member, err error) {
	defer func() {
		if cause := recover(); cause != nil { // how etcd reports some kinds of damage
			err = fmt.Errorf("%v", cause)
		}
		if _, unbound := errors.AsType[*net.OpError](err); err != nil && !unbound {
			err = fmt.Errorf("cannot open the store in %s (if it is damaged, move it away to start without the settings): %w", c.Dir, err)
		}
	}()
	if err := checkDatabase(datadir.ToBackendFileName(c.Dir)); err != nil {
		return nil, err
	}
	server, err := embed.StartEtcd(c)
	if err != nil {
		return nil, err
	}
	return &Member{server, v3client.New(server.Server)}, nil
}

// Exists reports whether a member has kept its data in dir.
func Exists(dir string) bool { return wal.Exist(datadir.ToWALDir(dir)) }

// checkDatabase finds damage before etcd does, which would panic on a goroutine where nothing can recover.
func checkDatabase(path string) error {
	db, err := bbolt.Open(path, 0o600, &bbolt.Options{
		Timeout: time.Second, NoFreelistSync: true,
		OpenFile: func(name string, flag int, mode os.FileMode) (*os.File, error) {
			return os.OpenFile(name, flag&^os.O_CREATE, mode)
		},
	})
	if errors.Is(err, os.ErrNotExist) {
		return nil
	} else if err != nil {
		return err
	}
	return db.Close()
}

// logFilter drops the errors that etcd logs during a normal start or stop.
type logFilter struct{ zapcore.Core }

func (f logFilter) Check(entry zapcore.Entry, checked *zapcore.CheckedEntry) *zapcore.CheckedEntry {
	if entry.Message == "failed to update storage version" || entry.Message == "setting up serving from embedded etcd failed." {
		return checked
	}
	return f.Core.Check(entry, checked)
}

// Client returns an in-process client of the member.
func (m *Member) Client() *clientv3.Client { return m.client }

// KV implements Source.
func (m *Member) KV() (clientv3.KV, error) { return m.client, nil }

// ID returns the member's id in its cluster.
func (m *Member) ID() uint64 { return uint64(m.server.Server.MemberID()) }

// Votes reports whether the member is running and is not a learner.
func (m *Member) Votes() bool {
	self := m.server.Server.Cluster().Member(m.server.Server.MemberID())
	return !m.Stopped() && self != nil && !self.IsLearner
}

// TransferLeadership makes another voter the leader if this member is, so that stopping it causes no election.
func (m *Member) TransferLeadership() error { return m.server.Server.TryTransferLeadershipOnShutdown() }

// Stopped reports whether the member has stopped, as it does when it is removed from the cluster.
func (m *Member) Stopped() bool {
	select {
	case <-m.server.Server.StopNotify():
		return true
	default:
		return false
	}
}

// Wait returns nil when ctx ends, or an error if the member stops before that.
func (m *Member) Wait(ctx context.Context) error {
	select {
	case <-ctx.Done():
		return nil
	case <-m.server.Server.StopNotify():
		return errors.New("the store has stopped")
	}
}

// Close stops the member.
func (m *Member) Close() {
	_ = m.client.Close()       // it only ever reports its own cancellation
	_ = m.TransferLeadership() // the others elect a leader anyway
	m.server.Server.HardStop() // Close would wait for it to be ready, and for its clients
	m.server.Close()
}
