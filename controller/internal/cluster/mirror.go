package cluster

import (
	"encoding/json"
	"net/netip"
	"strings"
	"time"

	"go.etcd.io/etcd/api/v3/mvccpb"
	clientv3 "go.etcd.io/etcd/client/v3"

	"meshflow/controller/internal/domain"
	"meshflow/controller/internal/mastership"
	"meshflow/controller/internal/record"
)

// The number in liveRoot is the format version of these keys. They expire with their controller's lease.
const (
	liveRoot = "/meshflow-live/1/"

	peersKind   = "controllers/"
	claimsKind  = "masters/"
	recordsKind = "routers/"
)

func claimKey(router netip.Addr) string  { return liveRoot + claimsKind + router.String() }
func recordKey(router netip.Addr) string { return liveRoot + recordsKind + router.String() }

// A claim is the stored value of a key under claimsKind. Its OpenFlow generation id is the key's revision plus Offset,
// which lifts it above the id that a router remembers from another store.
type claim struct {
	Controller string `json:"controller"`
	Offset     uint64 `json:"lead,omitempty"`
}

// A mirror is a copy of the live keys.
type mirror struct {
	revision int64
	entries  map[string]entry // by key, without liveRoot
}

type entry struct {
	*mvccpb.KeyValue
	seen time.Time
}

// apply records a key's new value, or its deletion.
func (m *mirror) apply(kv *mvccpb.KeyValue, deleted bool, seen time.Time) {
	m.revision = max(m.revision, kv.ModRevision)
	if key, live := strings.CutPrefix(string(kv.Key), liveRoot); live && deleted {
		delete(m.entries, key)
	} else if live {
		m.entries[key] = entry{kv, seen}
	}
}

// state decodes the keys for the core, and skips those that it cannot decode.
func (m *mirror) state(own clientv3.LeaseID) mastership.State {
	a := mastership.State{Peers: map[string]record.Peer{}, Claims: map[netip.Addr]domain.Claim{}, Records: map[netip.Addr][]byte{}}
	for key, e := range m.entries {
		kind, name, _ := strings.Cut(key, "/")
		router, err := netip.ParseAddr(name)
		var peer record.Peer
		var c claim
		kind += "/"
		switch {
		case kind == peersKind && json.Unmarshal(e.Value, &peer) == nil:
			a.Peers[name] = peer
		case kind == claimsKind && err == nil && json.Unmarshal(e.Value, &c) == nil:
			a.Claims[router] = domain.Claim{
				Controller: c.Controller, Mine: e.Lease == int64(own),
				Generation: c.Offset + uint64(e.ModRevision), Revision: e.ModRevision, Seen: e.seen,
			}
		case kind == recordsKind && err == nil:
			a.Records[router] = e.Value
		}
	}
	return a
}

// holds reports whether a key has this value and this lease.
func (m *mirror) holds(key string, value []byte, own clientv3.LeaseID) bool {
	e, ok := m.entries[strings.TrimPrefix(key, liveRoot)]
	return ok && e.Lease == int64(own) && string(e.Value) == string(value)
}
