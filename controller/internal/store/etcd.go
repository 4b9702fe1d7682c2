// Package store keeps the controller's settings in an embedded etcd.
package store

import (
	"context"
	"errors"
	"fmt"
	"os"
	"time"

	"go.etcd.io/bbolt"
	clientv3 "go.etcd.io/etcd/client/v3"
	"go.etcd.io/etcd/server/v3/embed"
	"go.etcd.io/etcd/server/v3/etcdserver/api/v3client"
	"go.etcd.io/etcd/server/v3/storage/backend"
	"go.etcd.io/etcd/server/v3/storage/datadir"
	"go.etcd.io/etcd/server/v3/storage/wal"
	"go.uber.org/zap"
	"go.uber.org/zap/zapcore"
)

// The keys and their values are a stored format.
const (
	format = "1"

	root      = "/meshflow/" // and the key of a core.Setting
	formatKey = root + "format"
)

const (
	quota    = 256 << 20
	patience = 30 * time.Second // for a start or a write
)

// etcd's own sizes would claim 128 MB of disk and 10 GB of address space for a few kilobytes.
func init() {
	wal.SegmentSizeBytes = 2 << 20
	backend.InitialMmapSize = quota
}

// Store is an etcd of one member. It has no listener: only this process can reach it.
type Store struct {
	server *embed.Etcd
	client *clientv3.Client
}

// Open starts the store that lives in dir, or a new one. The caller keeps other processes out of dir.
func Open(ctx context.Context, dir string) (*Store, error) {
	server, err := start(dir)
	if err != nil {
		return nil, fmt.Errorf("cannot open the store in %s (if it is damaged, move it away to start without the settings): %w", dir, err)
	}
	s := &Store{server, v3client.New(server.Server)}
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	select {
	case <-server.Server.ReadyNotify():
		err = s.checkFormat(ctx)
	case <-ctx.Done():
		server.Server.HardStop() // Close would wait for it to be ready
		err = ctx.Err()
	}
	if err != nil {
		s.Close()
		return nil, fmt.Errorf("cannot open the store in %s: %w", dir, err)
	}
	return s, nil
}

func start(dir string) (_ *embed.Etcd, err error) {
	if err := checkDatabase(datadir.ToBackendFileName(dir)); err != nil {
		return nil, err
	}
	c := embed.NewConfig()
	c.Name, c.Dir = "meshflow", dir
	c.InitialCluster = c.InitialClusterFromName(c.Name)
	c.ListenPeerUrls, c.ListenClientUrls = nil, nil
	c.TickMs, c.ElectionMs = 50, 250 // even a lone member waits for an election
	c.QuotaBackendBytes = quota
	c.SnapshotCount, c.SnapshotCatchUpEntries = 1000, 100 // the log since the last snapshot stays in memory
	c.AutoCompactionMode, c.AutoCompactionRetention = embed.CompactorModeRevision, "1000"
	errorsOnly := zapcore.NewCore(zapcore.NewConsoleEncoder(zap.NewDevelopmentEncoderConfig()), zapcore.Lock(os.Stderr), zap.ErrorLevel)
	c.ZapLoggerBuilder = embed.NewZapLoggerBuilder(zap.New(quiet{errorsOnly}).Named("etcd"))
	defer func() {
		if cause := recover(); cause != nil { // how etcd reports some kinds of damage
			err = fmt.Errorf("%v", cause)
		}
	}()
	return embed.StartEtcd(c)
}

// checkDatabase finds the damage that etcd would panic at, on a goroutine of its own.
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

// quiet drops the error that a new etcd logs until its first commit, after which it retries with success.
type quiet struct{ zapcore.Core }

func (q quiet) Check(entry zapcore.Entry, checked *zapcore.CheckedEntry) *zapcore.CheckedEntry {
	if entry.Message == "failed to update storage version" {
		return checked
	}
	return q.Core.Check(entry, checked)
}

func (s *Store) checkFormat(ctx context.Context) error {
	answer, err := s.client.Txn(ctx).
		If(clientv3.Compare(clientv3.Version(formatKey), "=", 0)).
		Then(clientv3.OpPut(formatKey, format)).
		Else(clientv3.OpGet(formatKey)).Commit()
	if err != nil || answer.Succeeded {
		return err
	}
	if found := string(answer.Responses[0].GetResponseRange().Kvs[0].Value); found != format {
		return fmt.Errorf("it has format %q, and this version reads %s: upgrade meshflow-controller", found, format)
	}
	return nil
}

// Wait returns nil when ctx ends, or an error if the store stops before that.
func (s *Store) Wait(ctx context.Context) error {
	select {
	case <-ctx.Done():
		return nil
	case <-s.server.Server.StopNotify():
		return errors.New("the store has stopped")
	}
}

// Close stops the store.
func (s *Store) Close() {
	_ = s.client.Close() // it only ever reports its own cancellation
	s.server.Close()
}
