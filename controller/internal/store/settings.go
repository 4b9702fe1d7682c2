package store

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"sync"

	clientv3 "go.etcd.io/etcd/client/v3"

	"meshflow/controller/internal/core"
)

// Core is where settings are checked and take effect.
type Core interface {
	SetMetric(context.Context, core.Metric) error
	SetWatch(context.Context, core.Watch) (core.Watch, error)
	RemoveWatch(ctx context.Context, id string) error
}

// Settings changes the core and the store together. The core goes first, since it is the
// judge of what is valid. A change is on disk when its call returns, or else is taken back.
type Settings struct {
	core   Core
	client clientv3.KV

	mu      sync.Mutex // held for a whole change, so that both see the same order
	metric  core.Metric
	watches map[string]core.Watch // all that are stored
}

// Restore gives the core the stored settings. One that it refuses is logged, and stays stored.
func Restore(ctx context.Context, from *Store, to Core, log *slog.Logger) (*Settings, error) {
	s := &Settings{core: to, client: from.client, metric: core.MetricETX, watches: map[string]core.Watch{}}
	stored, err := s.client.Txn(ctx).Then(clientv3.OpGet(metricKey), clientv3.OpGet(watchPrefix, clientv3.WithPrefix())).Commit()
	if err != nil {
		return nil, fmt.Errorf("cannot read the settings: %w", err)
	}
	for _, entry := range stored.Responses[0].GetResponseRange().Kvs {
		if err := to.SetMetric(ctx, core.Metric(entry.Value)); err != nil {
			log.Warn("cannot restore the metric", "error", err)
		} else {
			s.metric = core.Metric(entry.Value)
		}
	}
	for _, entry := range stored.Responses[1].GetResponseRange().Kvs {
		var w core.Watch
		id := string(entry.Key[len(watchPrefix):])
		if err = json.Unmarshal(entry.Value, &w); err == nil {
			_, err = to.SetWatch(ctx, w)
		}
		if s.watches[id] = w; err != nil {
			log.Warn("cannot restore a watch", "id", id, "error", err)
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

// commit writes to disk. If it cannot, it calls undo.
func (s *Settings) commit(ctx context.Context, change clientv3.Op, undo func(context.Context) error) error {
	if _, err := s.client.Do(ctx, change); err != nil {
		ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), patience)
		defer cancel()
		return fmt.Errorf("cannot store the change: %w", errors.Join(err, undo(ctx)))
	}
	return nil
}

// SetMetric changes what paths are chosen by.
func (s *Settings) SetMetric(ctx context.Context, metric core.Metric) error {
	ctx, end := s.begin(ctx)
	defer end()
	if err := s.core.SetMetric(ctx, metric); err != nil {
		return err
	}
	err := s.commit(ctx, clientv3.OpPut(metricKey, string(metric)), func(ctx context.Context) error { return s.core.SetMetric(ctx, s.metric) })
	if err == nil {
		s.metric = metric
	}
	return err
}

// SetWatch makes a watch, or if allowed replaces the one with its id. It returns the watch as normalised.
func (s *Settings) SetWatch(ctx context.Context, w core.Watch, mayReplace bool) (_ core.Watch, created bool, err error) {
	ctx, end := s.begin(ctx)
	defer end()
	_, exists := s.watches[w.ID]
	if exists && !mayReplace {
		return w, false, fmt.Errorf("%w: the watch %q exists", core.ErrConflict, w.ID)
	}
	if w, err = s.core.SetWatch(ctx, w); err != nil {
		return w, false, err
	}
	value, _ := json.Marshal(w) // it holds nothing that JSON lacks
	if err := s.commit(ctx, clientv3.OpPut(watchPrefix+w.ID, string(value)), s.revert(w.ID)); err != nil {
		return w, false, err
	}
	s.watches[w.ID] = w
	return w, !exists, nil
}

// RemoveWatch ends a watch.
func (s *Settings) RemoveWatch(ctx context.Context, id string) error {
	ctx, end := s.begin(ctx)
	defer end()
	_, stored := s.watches[id]
	if err := s.core.RemoveWatch(ctx, id); err != nil && (!stored || !errors.Is(err, core.ErrNotFound)) {
		return err
	}
	err := s.commit(ctx, clientv3.OpDelete(watchPrefix+id), s.revert(id))
	if err == nil {
		delete(s.watches, id)
	}
	return err
}

// revert returns a function that gives the core a watch as it is stored.
func (s *Settings) revert(id string) func(context.Context) error {
	return func(ctx context.Context) error {
		w, stored := s.watches[id]
		if !stored {
			return s.core.RemoveWatch(ctx, id)
		}
		_, err := s.core.SetWatch(ctx, w)
		return err
	}
}
