package babelv2

import (
	"encoding/binary"
	"encoding/json"
	"hash/crc32"
	"math/rand/v2"
	"net/netip"
	"slices"
	"time"

	"meshflow/agent/internal/rib"
	"meshflow/babel"
)

// Tunnels and controllers name a router by a main address in each family, and Babel has only router-ids.
// So a router-id is four random bytes, and then a checksum of each main address. By those, other routers pick the main
// addresses out of the host routes that bear the id. For any other router-id, they take the lowest.

var families = []netip.Addr{netip.IPv4Unspecified(), netip.IPv6Unspecified()}

// An identity is kept across restarts.
type identity struct {
	Random uint32       `json:"random"`
	Main   []netip.Addr `json:"main"`
}

func newIdentity() identity { return identity{Random: rand.Uint32N(1<<32-2) + 1} }

func checksum(a netip.Addr) uint16 { return uint16(crc32.ChecksumIEEE(a.AsSlice())) }

// checksumIn returns the two bytes of a router-id that are for a family.
func checksumIn(id *babel.RouterID, family netip.Addr) []byte {
	if family.Is4() {
		return id[4:6]
	}
	return id[6:8]
}

func (i identity) routerID() (id babel.RouterID) {
	binary.BigEndian.PutUint32(id[:], i.Random)
	for _, main := range i.Main {
		binary.BigEndian.PutUint16(checksumIn(&id, main), checksum(main))
	}
	return id
}

func (p *Protocol) chooseIdentity(now time.Time) {
	var mains []netip.Addr
	for _, family := range families {
		if main := p.chooseMainAddress(family); main.IsValid() {
			mains = append(mains, main)
		}
	}
	p.changed = p.changed || !slices.Equal(mains, p.MainAddresses)
	p.MainAddresses, p.identity.Main = mains, mains
	id := p.identity.routerID()
	if given := p.Config.Babel.RouterID; given != "" {
		_ = id.UnmarshalText([]byte(given)) // the settings have been checked
	}
	if id != p.Router.ID() {
		p.log.Info("Babel has a router-id", "router_id", id, "main_addresses", mains)
		p.Router.SetID(id, now)
	}
}

// chooseMainAddress takes OLSR's, or that of the settings, or the one in use, or else the first that the router announces.
// Under a given router-id, other routers go by the lowest.
func (p *Protocol) chooseMainAddress(family netip.Addr) netip.Addr {
	if main := p.olsrMain(family); main.IsValid() {
		return main
	}
	var own []netip.Addr
	for _, i := range p.imports {
		if i.Kind == rib.OwnAddress && i.Prefix.Addr().Is4() == family.Is4() {
			own = append(own, i.Prefix.Addr())
		}
	}
	if p.Config.Babel.RouterID != "" && len(own) > 0 {
		return slices.MinFunc(own, netip.Addr.Compare)
	}
	for _, main := range slices.Concat(p.Config.MainAddresses, p.identity.Main, own) {
		if slices.Contains(own, main) {
			return main
		}
	}
	return netip.Addr{}
}

// An origin is a router in one address family.
type origin struct {
	id   babel.RouterID
	ipv4 bool
}

func isMainAddress(a netip.Addr, id babel.RouterID) bool {
	return checksum(a) == binary.BigEndian.Uint16(checksumIn(&id, a))
}

func findMainAddresses(routes []babel.Route) map[origin]netip.Addr {
	mains := map[origin]netip.Addr{}
	for _, r := range routes {
		if !r.Prefix.IsSingleIP() || r.Metric == babel.Infinity || r.RouterID.IsRedistributed() || IsMarker(r.Prefix) {
			continue
		}
		a := r.Prefix.Addr()
		key := origin{r.RouterID, a.Is4()}
		if best, found := mains[key]; !found || !isMainAddress(best, r.RouterID) && (isMainAddress(a, r.RouterID) || a.Less(best)) {
			mains[key] = a
		}
	}
	return mains
}

// AddressOf returns another router's main address in a family, or the zero value.
func (p *Protocol) AddressOf(id babel.RouterID, family netip.Addr) netip.Addr {
	return p.addresses[origin{id, family.Is4()}]
}

// savedState is the last daemon's, until the router has started.
type savedState struct {
	router  json.RawMessage
	savedAt time.Time
}

// Save implements protocol.Protocol.
func (p *Protocol) Save(time.Time) map[string]json.RawMessage {
	if p.Router == nil {
		return nil
	}
	identity, _ := json.Marshal(p.identity) // it cannot fail
	return map[string]json.RawMessage{"identity": identity, "router": p.Router.Save()}
}

// Restore implements protocol.Protocol.
func (p *Protocol) Restore(parts map[string]json.RawMessage, savedAt time.Time) {
	var saved identity
	if json.Unmarshal(parts["identity"], &saved) == nil && saved.Random != 0 {
		p.identity, p.saved = saved, savedState{parts["router"], savedAt}
	}
}

func (p *Protocol) resume(now time.Time) {
	if p.saved.router == nil {
		return
	}
	if err := p.Router.Resume(p.saved.router, now.Sub(p.saved.savedAt), now); err != nil {
		p.log.Warn("cannot use Babel's saved state", "error", err)
		p.identity = newIdentity() // the old one is of no use without its seqno
		p.announce(now)
	}
	p.saved = savedState{}
}
