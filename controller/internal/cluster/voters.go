package cluster

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"net/url"
	"os"
	"slices"
	"strings"
	"time"

	"go.etcd.io/etcd/api/v3/etcdserverpb"
	clientv3 "go.etcd.io/etcd/client/v3"

	"meshflow/controller/internal/core"
)

// maxVoters bears one failure. More would each need every write, over the air.
const maxVoters = 3

// keep fits the store's members to the controllers, one change at a time. etcd refuses those that come too early or are unsafe.
func (s *Seat) keep(ctx context.Context, client *clientv3.Client) error {
	const tick, clientGap, patience = 500 * time.Millisecond, 15 * time.Second, 10 * time.Second
	var looked time.Time
	var alive int
	local := s.member() != nil && client == s.member().Client()
	for pause(ctx, tick) {
		member, r := s.member(), s.present()
		if member != nil && member.Votes() != local {
			return errReseated
		}
		// To a plain client of a full cluster, looking costs airtime.
		if r.alive == nil || member == nil && len(s.members()) >= maxVoters && len(r.alive) == alive && time.Since(looked) < clientGap {
			continue
		}
		looked, alive = time.Now(), len(r.alive)
		step, cancel := context.WithTimeout(ctx, patience)
		err := s.fit(step, client, r)
		cancel()
		if errors.Is(err, errSeat) {
			return err
		} else if err != nil {
			s.Log.Debug("cannot change the store's members yet", "error", err)
		}
	}
	return nil
}

func addressOf(m *etcdserverpb.Member) netip.Addr {
	for _, text := range m.PeerURLs {
		if u, err := url.Parse(text); err == nil {
			a, _ := netip.ParseAddr(u.Hostname()) // none for a founder that has yet to learn it
			return a
		}
	}
	return netip.Addr{}
}

func (s *Seat) fit(ctx context.Context, client *clientv3.Client, r roll) error {
	own := s.member()
	lister, options := client, []clientv3.OpOption{}
	if own != nil && !own.Stopped() {
		lister, options = own.Client(), append(options, clientv3.WithSerializable())
	}
	answer, err := lister.MemberList(ctx, options...)
	if err != nil {
		return err
	}
	all, address := answer.Members, s.address()
	if err := s.note(all); err != nil {
		return err
	}
	for _, m := range all {
		_, alive := r.alive[m.Name]
		lostItsData := own == nil && (m.Name == s.ID || m.Name == "" && address.IsValid() && addressOf(m) == address)
		if lostItsData || !alive && slices.Contains(r.leaving, m.Name) && m.Name != s.ID {
			_, err := client.MemberRemove(ctx, m.ID)
			return err
		}
	}
	staying := slices.DeleteFunc(slices.Clone(all), func(m *etcdserverpb.Member) bool { return slices.Contains(r.leaving, m.Name) })
	if own == nil {
		unreachable := func(m *etcdserverpb.Member) bool { return !addressOf(m).IsValid() }
		if len(staying) >= maxVoters || slices.Contains(r.leaving, s.ID) || !address.IsValid() || slices.ContainsFunc(all, unreachable) {
			return nil
		}
		return s.join(ctx, client, address)
	}
	at := slices.IndexFunc(all, func(m *etcdserverpb.Member) bool { return m.ID == own.ID() })
	switch {
	case at < 0 && own.Stopped():
		s.Log.Warn("the cluster has taken this controller's copy of the store away")
		return s.vacate()
	case own.Stopped():
		return fmt.Errorf("%w: it has stopped", errSeat)
	case at < 0:
	case address.IsValid() && addressOf(all[at]) != address:
		advertised := secureURL(address, PeerPort)
		_, err = client.MemberUpdate(ctx, own.ID(), []string{advertised.String()})
	// Two voters would fail with either of them, so the second only learns until a third controller is there, or the first leaves.
	case all[at].IsLearner && (len(r.alive) >= maxVoters || len(all) >= maxVoters || len(staying) == 1) && !slices.Contains(r.leaving, s.ID):
		_, err = client.MemberPromote(ctx, own.ID())
	}
	return err
}

// note remembers the members, on disk too: after a restart, no beacon need be heard.
func (s *Seat) note(all []*etcdserverpb.Member) error {
	var listed []core.Member
	var addresses []netip.Addr
	for _, m := range all {
		if m.Name != "" {
			listed = append(listed, core.Member{ID: m.Name, Votes: !m.IsLearner})
		}
		if a := addressOf(m); a.IsValid() {
			addresses = append(addresses, a)
		}
	}
	slices.SortFunc(addresses, netip.Addr.Compare)
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.listed = listed; slices.Equal(addresses, s.known) {
		return nil
	}
	s.known = addresses
	if len(all) == 1 && all[0].Name == s.ID && s.running != nil { // it may found anew, if its copy is moved away
		return s.Dir.ForgetPeers()
	}
	return s.Dir.SavePeers(addresses)
}

// join makes this controller a learner, which cannot cost the cluster its quorum.
func (s *Seat) join(ctx context.Context, client *clientv3.Client, address netip.Addr) error {
	advertised := secureURL(address, PeerPort)
	answer, err := client.MemberAddAsLearner(ctx, []string{advertised.String()})
	if err != nil {
		return err
	}
	var others []string
	for _, m := range answer.Members {
		if m.ID != answer.Member.ID {
			others = append(others, fmt.Sprintf("%x=%s", m.ID, m.PeerURLs[0]))
		}
	}
	if err := errors.Join(os.RemoveAll(s.path()), s.start(strings.Join(others, ","))); err != nil {
		s.Log.Warn("cannot hold a copy of the cluster's store", "error", err)
		return errors.Join(err, os.RemoveAll(s.path()))
	}
	s.Log.Info("holding a copy of the cluster's store")
	return nil
}
