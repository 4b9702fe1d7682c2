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

	"meshflow/controller/internal/core"
	"meshflow/controller/internal/store"
)

const (
	// The core is asked this often without cause, since a turn to take a router may have come.
	reviewGap = 250 * time.Millisecond
	// Records are published this often at most, times the square of the weakest link's ETX.
	leastPublishGap, longestPublishGap = 100 * time.Millisecond, 5 * time.Second
	// A request that was sent to a leader which has just died is never answered, so patience begins short.
	leastPatience, longestPatience = 2 * time.Second, 8 * time.Second
	// A controller that has been removed waits this long for others to take its routers.
	handOverPatience = 30 * time.Second
	batchSize        = 32
)

// A session is the work of a node with one client.
type session struct {
	*Node
	client      *clientv3.Client
	events      clientv3.WatchChan
	mirror      mirror
	written     int64 // the revision of its last change
	unsettled   bool  // the settings have changed
	nextPublish time.Time
}

func (s *session) run(ctx context.Context) error {
	if err := s.ask(ctx, s.begin); err != nil {
		return err
	}
	s.events = s.client.Watch(ctx, strings.TrimSuffix(store.Root, "/"), clientv3.WithPrefix(), clientv3.WithRev(s.mirror.revision+1))
	s.setClient(s.client, nil)
	for {
		began := time.Now()
		if err := s.step(ctx); err != nil {
			return err
		}
		if !pause(ctx, max(10*time.Millisecond, min(2*time.Since(began), reviewGap))) { // changes gather, and most time stays with the core
			return ctx.Err()
		}
		if err := s.await(ctx); err != nil {
			return err
		}
	}
}

// ask gives a request its deadline, which grows while requests miss it.
func (s *session) ask(ctx context.Context, request func(context.Context) error) error {
	s.patience = max(s.patience, leastPatience)
	ctx, cancel := context.WithTimeout(ctx, s.patience)
	defer cancel()
	began := time.Now()
	err := request(ctx)
	if err != nil {
		s.patience = min(2*s.patience, longestPatience)
	} else if time.Since(began) < s.patience/8 {
		s.patience /= 2
	}
	return err
}

func (s *session) begin(ctx context.Context) error {
	if err := s.lease.renew(ctx, s.client); err != nil {
		return err
	}
	s.Settings.Rewind()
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
		if kv.ModRevision > s.known && s.known > 0 { // it may not have reached its router yet
			seen = time.Now()
		}
		s.mirror.take(kv, false, seen)
	}
	return nil
}

// await returns when there may be work, with the mirror as fresh as it can be.
func (s *session) await(ctx context.Context) error {
	select {
	case <-ctx.Done():
		return ctx.Err()
	case <-s.Core.News():
	case <-time.After(reviewGap):
	case news, open := <-s.events:
		if err := s.take(news, open); err != nil {
			return err
		}
	}
	for {
		select {
		case news, open := <-s.events:
			if err := s.take(news, open); err != nil {
				return err
			}
		default:
			return nil
		}
	}
}

func (s *session) take(news clientv3.WatchResponse, open bool) error {
	if !open || news.Err() != nil {
		return cmp.Or(news.Err(), errors.New("the store has stopped telling of changes"))
	}
	for _, e := range news.Events {
		s.mirror.take(e.Kv, e.Type == clientv3.EventTypeDelete, time.Now())
		s.unsettled = s.unsettled || strings.HasPrefix(string(e.Kv.Key), store.Root)
	}
	return nil
}

// catchUp makes sure that the mirror has this session's own changes, and the core all settings.
func (s *session) catchUp(ctx context.Context) (err error) {
	for s.mirror.revision < s.written && err == nil {
		select {
		case <-ctx.Done():
			err = fmt.Errorf("the store is slow to tell of changes: %w", ctx.Err())
		case news, open := <-s.events:
			err = s.take(news, open)
		}
	}
	if s.unsettled && err == nil {
		s.unsettled = false
		_, err = s.Settings.Load(ctx, s.client)
	}
	if time.Since(s.lease.renewed) > renewalGap && err == nil {
		err = s.lease.renew(ctx, s.client)
	}
	return err
}

func (s *session) step(ctx context.Context) error {
	if s.mirror.revision < s.written || s.unsettled || time.Since(s.lease.renewed) > renewalGap {
		if err := s.ask(ctx, s.catchUp); err != nil {
			return err
		}
	}
	agreed := s.mirror.agreed(s.lease.id)
	agreed.Until, agreed.Members, s.known = s.lease.renewed.Add(leaseTrusted), s.Seat.members(), s.mirror.revision
	wishes, err := s.Core.Exchange(ctx, agreed)
	if err != nil {
		return err
	}
	s.joinedOnce.Do(func() { close(s.joined) })
	s.Seat.tell(roll{agreed.Peers, wishes.Leaving, wishes.Router})
	if !slices.Contains(wishes.Leaving, s.ID) {
		s.staying = time.Now()
	} else if (len(wishes.Records) == 0 || time.Since(s.staying) > handOverPatience) && s.Seat.abdicate() {
		s.resign(ctx, s.client)
		return ErrRemoved
	}
	for batch := range slices.Chunk(s.changes(agreed, wishes), batchSize) {
		if err := s.ask(ctx, func(ctx context.Context) error { return s.commit(ctx, batch) }); err != nil {
			return err
		}
	}
	return nil
}

// changes makes each depend on the claim as the mirror has it, so a deposed master changes nothing.
func (s *session) changes(agreed core.Agreed, w core.Wishes) (all []clientv3.Op) {
	leased := clientv3.WithLease(s.lease.id)
	ifUnchanged := func(router netip.Addr, then ...clientv3.Op) {
		unchanged := clientv3.Compare(clientv3.ModRevision(claimKey(router)), "=", agreed.Claims[router].Revision)
		all = append(all, clientv3.OpTxn([]clientv3.Cmp{unchanged}, then, nil))
	}
	presence, _ := json.Marshal(core.Peer{Router: cmp.Or(w.Router, agreed.Peers[s.ID].Router), Standby: s.Standby}) // it always encodes
	if key := liveRoot + peersKind + s.ID; !s.mirror.holds(key, presence, s.lease.id) {
		all = append(all, clientv3.OpTxn(nil, []clientv3.Op{clientv3.OpPut(key, string(presence), leased)}, nil))
	}
	for router, seen := range w.Takes {
		c := claim{Controller: s.ID}
		if lead := seen - uint64(s.mirror.revision); int64(lead) > 0 {
			c.Lead = lead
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
			s.nextPublish = now.Add(publishGap(w.Weakest))
		}
	}
	return all
}

func publishGap(etx float64) time.Duration {
	return time.Duration(min(float64(leastPublishGap)*max(1, etx*etx), float64(longestPublishGap)))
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
