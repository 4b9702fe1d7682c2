package cluster

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"

	"meshflow/controller/internal/mastership"
	"meshflow/controller/internal/record"
	"meshflow/controller/internal/store"
)

const (
	// The core is polled this often even without changes, since this controller's turn to claim a router comes with time.
	pollInterval = 250 * time.Millisecond
	// Records are published at most every minPublishInterval times the square of the weakest link's ETX.
	minPublishInterval, maxPublishInterval = 100 * time.Millisecond, 5 * time.Second
	// A request sent to a leader that has just died is never answered, so the timeout starts short.
	minRequestTimeout, maxRequestTimeout = 2 * time.Second, 8 * time.Second
	// A controller that has been removed waits this long for others to take its routers.
	handOverTimeout = 30 * time.Second
	batchSize       = 32
)

// A session keeps the core and etcd in step for as long as one client works.
type session struct {
	*Node
	client        *clientv3.Client
	events        clientv3.WatchChan
	mirror        mirror
	written       int64 // the revision of this session's last write
	settingsStale bool  // the settings must be loaded again
	nextPublish   time.Time
}

func (s *session) run(ctx context.Context) error {
	if err := s.withTimeout(ctx, s.load); err != nil {
		return err
	}
	s.events = s.client.Watch(ctx, strings.TrimSuffix(store.Root, "/"), clientv3.WithPrefix(), clientv3.WithRev(s.mirror.revision+1))
	s.setClient(s.client, nil)
	for {
		began := time.Now()
		if err := s.step(ctx); err != nil {
			return err
		}
		// Resting twice as long as the step took batches changes, and leaves the core most of its time.
		if !sleep(ctx, max(10*time.Millisecond, min(2*time.Since(began), pollInterval))) {
			return ctx.Err()
		}
		if err := s.await(ctx); err != nil {
			return err
		}
	}
}

// withTimeout runs a request under a timeout that doubles after a failure and halves after a quick reply.
func (s *session) withTimeout(ctx context.Context, request func(context.Context) error) error {
	s.requestTimeout = max(s.requestTimeout, minRequestTimeout)
	ctx, cancel := context.WithTimeout(ctx, s.requestTimeout)
	defer cancel()
	began := time.Now()
	err := request(ctx)
	if err != nil {
		s.requestTimeout = min(2*s.requestTimeout, maxRequestTimeout)
	} else if time.Since(began) < s.requestTimeout/8 {
		s.requestTimeout /= 2
	}
	return err
}

// load reads the settings and the live keys at one revision.
func (s *session) load(ctx context.Context) error {
	if err := s.lease.renew(ctx, s.client); err != nil {
		return err
	}
	s.Settings.ResetRevision()
	revision, err := s.Settings.Load(ctx, s.client)
	if err != nil {
		return err
	}
	all, err := s.client.Get(ctx, liveRoot, clientv3.WithPrefix(), clientv3.WithRev(revision))
	if err != nil {
		return err
	}
	s.mirror = mirror{revision, map[string]entry{}}
	for _, kv := range all.Kvs {
		seen := time.Time{}
		if kv.ModRevision > s.coreRevision && s.coreRevision > 0 { // a claim made while disconnected may not have reached its router yet
			seen = time.Now()
		}
		s.mirror.apply(kv, false, seen)
	}
	return nil
}

// await blocks until there may be work, and then applies all pending watch events to the mirror.
func (s *session) await(ctx context.Context) error {
	select {
	case <-ctx.Done():
		return ctx.Err()
	case <-s.Core.Changed():
	case <-time.After(pollInterval):
	case response, open := <-s.events:
		if err := s.apply(response, open); err != nil {
			return err
		}
	}
	for {
		select {
		case response, open := <-s.events:
			if err := s.apply(response, open); err != nil {
				return err
			}
		default:
			return nil
		}
	}
}

func (s *session) apply(response clientv3.WatchResponse, open bool) error {
	if !open || response.Err() != nil {
		return cmp.Or(response.Err(), errors.New("the store has stopped telling of changes"))
	}
	for _, e := range response.Events {
		s.mirror.apply(e.Kv, e.Type == clientv3.EventTypeDelete, time.Now())
		s.settingsStale = s.settingsStale || strings.HasPrefix(string(e.Kv.Key), store.Root)
	}
	return nil
}

// catchUp waits until the mirror has this session's own writes, reloads changed settings, and renews the lease when due.
func (s *session) catchUp(ctx context.Context) (err error) {
	for s.mirror.revision < s.written && err == nil {
		select {
		case <-ctx.Done():
			err = fmt.Errorf("the store is slow to tell of changes: %w", ctx.Err())
		case response, open := <-s.events:
			err = s.apply(response, open)
		}
	}
	if s.settingsStale && err == nil {
		s.settingsStale = false
		_, err = s.Settings.Load(ctx, s.client)
	}
	if time.Since(s.lease.renewed) > renewInterval && err == nil {
		err = s.lease.renew(ctx, s.client)
	}
	return err
}

// step gives the core the cluster's state, and writes the changes that the core asks for.
func (s *session) step(ctx context.Context) error {
	if s.mirror.revision < s.written || s.settingsStale || time.Since(s.lease.renewed) > renewInterval {
		if err := s.withTimeout(ctx, s.catchUp); err != nil {
			return err
		}
	}
	state := s.mirror.state(s.lease.id)
	state.Until = s.lease.renewed.Add(leaseValidity)
	state.Members = s.Embedded.members()
	s.coreRevision = s.mirror.revision
	wanted, err := s.Core.Sync(ctx, state)
	if err != nil {
		return err
	}
	s.joinedOnce.Do(func() { close(s.joined) })
	s.Embedded.setStatus(status{state.Peers, wanted.Leaving, wanted.Router})
	if !slices.Contains(wanted.Leaving, s.ID) {
		s.lastInCluster = time.Now()
	} else if (len(wanted.Records) == 0 || time.Since(s.lastInCluster) > handOverTimeout) && s.Embedded.handOver() {
		s.revokeLease(ctx, s.client)
		return ErrRemoved
	}
	for batch := range slices.Chunk(s.changes(state, wanted), batchSize) {
		if err := s.withTimeout(ctx, func(ctx context.Context) error { return s.commit(ctx, batch) }); err != nil {
			return err
		}
	}
	return nil
}

// changes returns the writes for w. Those for a router require its claim to be unchanged, so a former master overwrites nothing.
func (s *session) changes(state mastership.State, w mastership.Proposal) (all []clientv3.Op) {
	leased := clientv3.WithLease(s.lease.id)
	ifUnchanged := func(router netip.Addr, then ...clientv3.Op) {
		unchanged := clientv3.Compare(clientv3.ModRevision(claimKey(router)), "=", state.Claims[router].Revision)
		all = append(all, clientv3.OpTxn([]clientv3.Cmp{unchanged}, then, nil))
	}
	self := record.Peer{Router: cmp.Or(w.Router, state.Peers[s.ID].Router), Standby: s.Standby, Name: s.Name, SealingKey: s.SealingKey}
	own, _ := json.Marshal(self) // it always encodes
	if key := liveRoot + peersKind + s.ID; !s.mirror.holds(key, own, s.lease.id) {
		all = append(all, clientv3.OpTxn(nil, []clientv3.Op{clientv3.OpPut(key, string(own), leased)}, nil))
	}
	for router, seen := range w.Takes {
		c := claim{Controller: s.ID}
		if offset := seen - uint64(s.mirror.revision); int64(offset) > 0 {
			c.Offset = offset
		}
		text, _ := json.Marshal(c) // likewise
		ifUnchanged(router, clientv3.OpPut(claimKey(router), string(text), leased))
	}
	for _, router := range w.Releases {
		ifUnchanged(router, clientv3.OpDelete(claimKey(router)), clientv3.OpDelete(recordKey(router)))
	}
	if now, others := time.Now(), len(all); now.After(s.nextPublish) {
		for router, record := range w.Records {
			if !s.mirror.holds(recordKey(router), record, s.lease.id) {
				ifUnchanged(router, clientv3.OpPut(recordKey(router), string(record), leased))
			}
		}
		if len(all) > others {
			interval := min(float64(minPublishInterval)*max(1, w.Weakest*w.Weakest), float64(maxPublishInterval))
			s.nextPublish = now.Add(time.Duration(interval))
		}
	}
	return all
}

func (s *session) commit(ctx context.Context, changes []clientv3.Op) error {
	answer, err := s.client.Txn(ctx).Then(changes...).Commit()
	if err != nil {
		return err
	}
	for _, one := range answer.Responses {
		if one.GetResponseTxn().Succeeded {
			s.written = answer.Header.Revision
		}
	}
	return nil
}
