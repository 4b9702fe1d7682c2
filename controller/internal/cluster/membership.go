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

	"meshflow/controller/internal/mastership"
)

// maxVoters tolerates one failure. Each further voter would need every write sent to it over the air.
const maxVoters = 3

// maintain reconciles etcd's members with the live controllers. etcd itself refuses changes that are too early or unsafe.
func (e *Embedded) maintain(ctx context.Context, client *clientv3.Client) error {
	const tick, clientInterval, timeout = 500 * time.Millisecond, 15 * time.Second, 10 * time.Second
	var lastCheck time.Time
	var alive int
	local := e.member() != nil && client == e.member().Client()
	for sleep(ctx, tick) {
		member, current := e.member(), e.currentStatus()
		if member != nil && member.Votes() != local {
			return errRoleChanged
		}
		// A controller without a member must list them over the air, so it does that rarely while the cluster is full and unchanged.
		canWait := member == nil && len(e.members()) >= maxVoters && len(current.alive) == alive && time.Since(lastCheck) < clientInterval
		if current.alive == nil || canWait {
			continue
		}
		lastCheck, alive = time.Now(), len(current.alive)
		step, cancel := context.WithTimeout(ctx, timeout)
		err := e.reconcile(step, client, current)
		cancel()
		if errors.Is(err, errEmbedded) {
			return err
		} else if err != nil {
			e.Log.Debug("cannot change the store's members yet", "error", err)
		}
	}
	return nil
}

func addressOf(m *etcdserverpb.Member) netip.Addr {
	for _, text := range m.PeerURLs {
		if u, err := url.Parse(text); err == nil {
			a, _ := netip.ParseAddr(u.Hostname()) // invalid for a first member that does not know its address yet
			return a
		}
	}
	return netip.Addr{}
}

// reconcile makes at most one change to the members: it removes, adds, readdresses or promotes one.
func (e *Embedded) reconcile(ctx context.Context, client *clientv3.Client, current status) error {
	own := e.member()
	lister, options := client, []clientv3.OpOption{}
	if own != nil && !own.Stopped() {
		lister, options = own.Client(), append(options, clientv3.WithSerializable())
	}
	answer, err := lister.MemberList(ctx, options...)
	if err != nil {
		return err
	}
	all, address := answer.Members, e.address()
	if err := e.saveMembers(all); err != nil {
		return err
	}
	for _, m := range all {
		_, alive := current.alive[m.Name]
		lostItsData := own == nil && (m.Name == e.ID || m.Name == "" && address.IsValid() && addressOf(m) == address)
		if lostItsData || !alive && slices.Contains(current.leaving, m.Name) && m.Name != e.ID {
			_, err := client.MemberRemove(ctx, m.ID)
			return err
		}
	}
	staying := slices.DeleteFunc(slices.Clone(all), func(m *etcdserverpb.Member) bool { return slices.Contains(current.leaving, m.Name) })
	leaving := slices.Contains(current.leaving, e.ID)
	if own == nil {
		unreachable := func(m *etcdserverpb.Member) bool { return !addressOf(m).IsValid() }
		if len(staying) >= maxVoters || leaving || !address.IsValid() || slices.ContainsFunc(all, unreachable) {
			return nil
		}
		return e.join(ctx, client, address)
	}
	at := slices.IndexFunc(all, func(m *etcdserverpb.Member) bool { return m.ID == own.ID() })
	switch {
	case at < 0 && own.Stopped():
		e.Log.Warn("the cluster has taken this controller's copy of the store away")
		return e.discard()
	case own.Stopped():
		return fmt.Errorf("%w: it has stopped", errEmbedded)
	case at < 0:
	case address.IsValid() && addressOf(all[at]) != address:
		advertised := secureURL(address, PeerPort)
		_, err = client.MemberUpdate(ctx, own.ID(), []string{advertised.String()})
	// Two voters lose their quorum if either fails, so the second member stays a learner until there is a third, or the first leaves.
	case all[at].IsLearner && (len(current.alive) >= maxVoters || len(all) >= maxVoters || len(staying) == 1) && !leaving:
		_, err = client.MemberPromote(ctx, own.ID())
	}
	return err
}

// saveMembers records the members, and writes their addresses to disk so that a restart does not depend on beacons.
func (e *Embedded) saveMembers(all []*etcdserverpb.Member) error {
	var listed []mastership.Member
	var addresses []netip.Addr
	for _, m := range all {
		if m.Name != "" {
			listed = append(listed, mastership.Member{ID: m.Name, Votes: !m.IsLearner})
		}
		if a := addressOf(m); a.IsValid() {
			addresses = append(addresses, a)
		}
	}
	slices.SortFunc(addresses, netip.Addr.Compare)
	e.mu.Lock()
	defer e.mu.Unlock()
	e.listed = listed
	if slices.Equal(addresses, e.known) {
		return nil
	}
	e.known = addresses
	if len(all) == 1 && all[0].Name == e.ID && e.member() != nil { // the only member may bootstrap again if its data is moved away
		return e.Dir.ForgetPeers()
	}
	return e.Dir.SavePeers(addresses)
}

// join makes this controller a learner, which cannot cost the cluster its quorum.
func (e *Embedded) join(ctx context.Context, client *clientv3.Client, address netip.Addr) error {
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
	if err := errors.Join(os.RemoveAll(e.path()), e.start(strings.Join(others, ","))); err != nil {
		e.Log.Warn("cannot hold a copy of the cluster's store", "error", err)
		return errors.Join(err, os.RemoveAll(e.path()))
	}
	e.Log.Info("holding a copy of the cluster's store")
	return nil
}
