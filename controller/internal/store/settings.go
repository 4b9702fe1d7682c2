package store

import (
	"context"
	"fmt"
	"log/slog"
	"strings"
	"sync"

	clientv3 "go.etcd.io/etcd/client/v3"

	"meshflow/controller/internal/core"
)

// Core is where settings are checked and take effect.
type Core interface {
	Check(context.Context, core.Setting) (core.Setting, error)
	Apply(context.Context, core.Setting) error
	Remove(ctx context.Context, key string) error
}

// Settings changes the store and the core together. A change takes effect once it is on disk.
type Settings struct {
	core   Core
	client clientv3.KV

	mu     sync.Mutex // held for a whole change, so that each is checked against all before it
	stored map[string]bool
}

// Restore gives the core the stored settings. One that it refuses is logged, and stays stored.
func Restore(ctx context.Context, from *Store, to Core, log *slog.Logger) (*Settings, error) {
	s := &Settings{core: to, client: from.client, stored: map[string]bool{}}
	all, err := s.client.Get(ctx, root, clientv3.WithPrefix())
	if err != nil {
		return nil, fmt.Errorf("cannot read the settings: %w", err)
	}
	for _, entry := range all.Kvs {
		key := strings.TrimPrefix(string(entry.Key), root)
		if !core.IsSetting(key) {
			continue
		}
		setting, err := core.Decode(key, entry.Value)
		if err == nil {
			err = to.Apply(ctx, setting)
		}
		if s.stored[key] = true; err != nil {
			log.Warn("cannot restore a setting", "key", key, "error", err)
		}
	}
	return s, nil
}

// begin starts a change, which runs to its end even if the caller hangs up.
func (s *Settings) begin(ctx context.Context) (_ context.Context, end func()) {
	s.mu.Lock()
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), patience)
	return ctx, func() { cancel(); s.mu.Unlock() }
}

// Put makes a setting, or if allowed replaces the one with its key. It returns the setting as it is stored.
func (s *Settings) Put(ctx context.Context, setting core.Setting, mayReplace bool) (_ core.Setting, created bool, err error) {
	ctx, end := s.begin(ctx)
	defer end()
	exists := s.stored[setting.Key()]
	if exists && !mayReplace {
		return nil, false, fmt.Errorf("%w: %s exists", core.ErrConflict, setting.Key())
	}
	if setting, err = s.core.Check(ctx, setting); err != nil {
		return nil, false, err
	}
	if _, err := s.client.Do(ctx, clientv3.OpPut(root+setting.Key(), string(core.Encode(setting)))); err != nil {
		return nil, false, fmt.Errorf("cannot store the change: %w", err)
	}
	s.stored[setting.Key()] = true
	return setting, !exists, s.core.Apply(ctx, setting)
}

// Delete takes a setting back.
func (s *Settings) Delete(ctx context.Context, key string) error {
	ctx, end := s.begin(ctx)
	defer end()
	if !s.stored[key] {
		return fmt.Errorf("%w: there is no %q", core.ErrNotFound, key)
	}
	if _, err := s.client.Do(ctx, clientv3.OpDelete(root+key)); err != nil {
		return fmt.Errorf("cannot store the change: %w", err)
	}
	delete(s.stored, key)
	return s.core.Remove(ctx, key)
}
