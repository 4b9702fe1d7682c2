package store

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"strings"
	"sync"
	"time"

	"go.etcd.io/etcd/api/v3/mvccpb"
	clientv3 "go.etcd.io/etcd/client/v3"

	"meshflow/controller/internal/api"
	"meshflow/controller/internal/settings"
)

// The keys and their values are a stored format.
const (
	format = "1"

	// Root is followed by the key of a settings.Setting.
	Root      = "/meshflow/"
	formatKey = Root + "format"
)

// changeTimeout bounds one change. It is long enough for an election.
const changeTimeout = 10 * time.Second

// ErrFormat means that a later version has written the store.
var ErrFormat = errors.New("upgrade meshflow-controller")

// CheckFormat writes the format version into a new store, and refuses a store of another format. It needs a quorum.
func CheckFormat(ctx context.Context, kv clientv3.KV) error {
	answer, err := kv.Get(ctx, formatKey)
	switch {
	case err != nil:
	case len(answer.Kvs) == 0:
		_, err = kv.Txn(ctx).If(clientv3.Compare(clientv3.Version(formatKey), "=", 0)).Then(clientv3.OpPut(formatKey, format)).Commit()
	case string(answer.Kvs[0].Value) != format:
		err = fmt.Errorf("the store has format %q, and this version reads %s: %w", answer.Kvs[0].Value, format, ErrFormat)
	}
	return err
}

// Core is where settings are checked and take effect.
type Core interface {
	Check(context.Context, settings.Setting) (settings.Setting, error)
	Apply(context.Context, settings.Setting) error
	Remove(ctx context.Context, key string) error
}

// A Source returns the current client of the store, or why there is none.
type Source interface{ KV() (clientv3.KV, error) }

// Settings keeps the core's settings equal to the store's. A change takes effect once a quorum has it on disk.
type Settings struct {
	source Source
	core   Core
	log    *slog.Logger

	changing sync.Mutex // held for a whole change, so that each is checked against all before it

	mu       sync.Mutex // guards the rest
	stored   map[string]string
	revision int64
}

// NewSettings returns empty Settings. Load fills them.
func NewSettings(source Source, to Core, log *slog.Logger) *Settings {
	return &Settings{source: source, core: to, log: log}
}

// Load reads all settings from the store, and applies them to the core.
func (s *Settings) Load(ctx context.Context, kv clientv3.KV, options ...clientv3.OpOption) (revision int64, _ error) {
	all, err := kv.Get(ctx, Root, append(options, clientv3.WithPrefix())...)
	if err != nil {
		return 0, fmt.Errorf("cannot read the settings: %w", err)
	}
	return all.Header.Revision, s.apply(ctx, all.Header.Revision, all.Kvs)
}

// apply passes the core the settings that have changed. One that it refuses is logged, and stays stored.
func (s *Settings) apply(ctx context.Context, revision int64, entries []*mvccpb.KeyValue) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	ctx = context.WithoutCancel(ctx) // if this were interrupted, the next Load would not apply the rest
	if revision < s.revision {
		return nil
	}
	old := s.stored
	s.stored, s.revision = map[string]string{}, revision
	for _, entry := range entries {
		key := strings.TrimPrefix(string(entry.Key), Root)
		if !settings.IsKnown(key) {
			continue
		}
		was, known := old[key]
		s.stored[key] = string(entry.Value)
		if known && was == s.stored[key] {
			continue
		}
		setting, err := settings.Decode(key, entry.Value)
		if err == nil {
			err = s.core.Apply(ctx, setting)
		}
		if err != nil {
			s.log.Warn("cannot restore a setting", "key", key, "error", err)
		}
	}
	var errs []error
	for key := range old {
		if _, kept := s.stored[key]; !kept {
			errs = append(errs, s.core.Remove(ctx, key))
		}
	}
	return errors.Join(errs...)
}

// ResetRevision makes the next Load apply even with a lower revision, as after the store has been replaced.
func (s *Settings) ResetRevision() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.revision = 0
}

// All returns each key with its value, as last read.
func (s *Settings) All() map[string]string {
	s.mu.Lock()
	defer s.mu.Unlock()
	return maps.Clone(s.stored)
}

// change commits the operation that decide returns for the current settings, and retries if another controller
// has written a setting in between. It completes even if ctx is cancelled.
func (s *Settings) change(ctx context.Context, decide func(ctx context.Context, stored map[string]string) (clientv3.Op, error)) error {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), changeTimeout)
	defer cancel()
	s.changing.Lock()
	defer s.changing.Unlock()
	for {
		kv, err := s.source.KV()
		if err != nil {
			return err
		}
		revision, err := s.Load(ctx, kv)
		if err != nil {
			return fmt.Errorf("%w: nothing was changed: %w", api.ErrNoQuorum, err)
		}
		op, err := decide(ctx, s.All())
		if err != nil {
			return err
		}
		unchanged := clientv3.Compare(clientv3.ModRevision(Root), "<", revision+1).WithPrefix()
		readBack := clientv3.OpGet(Root, clientv3.WithPrefix())
		answer, err := kv.Do(ctx, clientv3.OpTxn([]clientv3.Cmp{unchanged}, []clientv3.Op{op, readBack}, nil))
		switch {
		case err != nil && ctx.Err() != nil:
			return fmt.Errorf("%w: the store has not confirmed the change, which may yet take effect", api.ErrNoQuorum)
		case err != nil:
			return fmt.Errorf("cannot store the change: %w", err)
		case answer.Txn().Succeeded:
			return s.apply(ctx, answer.Txn().Header.Revision, answer.Txn().Responses[1].GetResponseRange().Kvs)
		}
	}
}

// Put creates a setting, or replaces the one with its key if mayReplace. It returns the setting as it is stored.
func (s *Settings) Put(ctx context.Context, setting settings.Setting, mayReplace bool) (checked settings.Setting, created bool, err error) {
	err = s.change(ctx, func(ctx context.Context, stored map[string]string) (op clientv3.Op, err error) {
		_, exists := stored[setting.Key()]
		created = !exists
		if exists && !mayReplace {
			return op, fmt.Errorf("%w: %s exists", api.ErrConflict, setting.Key())
		}
		checked, err = s.core.Check(ctx, setting)
		if err != nil {
			return op, err
		}
		return clientv3.OpPut(Root+checked.Key(), string(settings.Encode(checked))), nil
	})
	return checked, created, err
}

// PutAll creates or replaces settings, all of them or none.
func (s *Settings) PutAll(ctx context.Context, all ...settings.Setting) error {
	return s.change(ctx, func(ctx context.Context, _ map[string]string) (op clientv3.Op, err error) {
		var puts []clientv3.Op
		for _, setting := range all {
			checked, err := s.core.Check(ctx, setting)
			if err != nil {
				return op, err
			}
			puts = append(puts, clientv3.OpPut(Root+checked.Key(), string(settings.Encode(checked))))
		}
		return clientv3.OpTxn(nil, puts, nil), nil
	})
}

// Delete removes a setting.
func (s *Settings) Delete(ctx context.Context, key string) error {
	return s.change(ctx, func(_ context.Context, stored map[string]string) (op clientv3.Op, err error) {
		if _, exists := stored[key]; !exists {
			return op, fmt.Errorf("%w: there is no %q", api.ErrNotFound, key)
		}
		return clientv3.OpDelete(Root + key), nil
	})
}

// Import stores settings that All returned earlier. They passed Check then, and are not checked against today's mesh.
func (s *Settings) Import(ctx context.Context, all map[string]string) error {
	kv, err := s.source.KV()
	if err != nil {
		return err
	}
	for key, value := range all {
		if _, err := kv.Put(ctx, Root+key, value); err != nil {
			return fmt.Errorf("cannot store %s: %w", key, err)
		}
	}
	_, err = s.Load(ctx, kv)
	return err
}
