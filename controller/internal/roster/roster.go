// Package roster remembers the routers, gateways and controllers that a controller has seen, and decides whose certificates it admits.
package roster

import (
	"context"
	"crypto/x509"
	"encoding/json"
	"fmt"
	"log/slog"
	"maps"
	"net/netip"
	"slices"
	"sync"
	"time"

	"meshflow/controller/internal/api"
	"meshflow/internal/pins"
)

const (
	version = 1
	// maxEntries bounds each of the lists, at twice the routers of the largest mesh.
	maxEntries = 8192
)

// stored is the format on disk.
type stored struct {
	Version     int               `json:"version"`
	Routers     map[string]router `json:"routers"`     // by the name in the certificate
	Controllers map[string]string `json:"controllers"` // names, by id
	Gateways    []netip.Addr      `json:"gateways"`
}

type router struct {
	Pin       string       `json:"pin"`
	Addresses []netip.Addr `json:"addresses"`
}

// A Roster is safe for concurrent use.
type Roster struct {
	mu      sync.Mutex
	seen    stored
	changed bool
	revoked map[string]bool // as in the settings
}

// New returns an empty one.
func New() *Roster {
	return &Roster{seen: stored{version, map[string]router{}, map[string]string{}, nil}, revoked: map[string]bool{}}
}

// Parse reads what Run has saved. An empty text is an empty roster.
func Parse(text []byte) (*Roster, error) {
	r := New()
	if len(text) == 0 {
		return r, nil
	}
	if err := json.Unmarshal(text, &r.seen); err != nil {
		return nil, err
	}
	if r.seen.Version != version || r.seen.Routers == nil || r.seen.Controllers == nil {
		return nil, fmt.Errorf("it is not a roster of version %d", version)
	}
	return r, nil
}

// Run saves changes within a second, and once more when ctx ends.
func (r *Roster) Run(ctx context.Context, save func([]byte) error, log *slog.Logger) {
	for wait := time.Second; ctx.Err() == nil; {
		select {
		case <-ctx.Done():
		case <-time.After(wait):
		}
		wait = time.Second
		if err := r.saveChanges(save); err != nil {
			log.Error("cannot save which routers have connected", "error", err)
			wait = time.Minute
		}
	}
}

func (r *Roster) saveChanges(save func([]byte) error) error {
	r.mu.Lock()
	if !r.changed {
		r.mu.Unlock()
		return nil
	}
	text, _ := json.Marshal(r.seen) // it always encodes
	r.changed = false
	r.mu.Unlock()

	err := save(text)
	r.mu.Lock()
	defer r.mu.Unlock()
	r.changed = r.changed || err != nil
	return err
}

// SetRevoked follows the settings.
func (r *Roster) SetRevoked(name string, revoked bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	delete(r.revoked, name)
	if revoked {
		r.revoked[name] = true
	}
}

// Admit returns why a router may not connect. A thief may hold a former authority's
// key, so a certificate by one counts only if it is for a key that has connected before.
func (r *Roster) Admit(c *x509.Certificate, byFormerAuthority bool) error {
	r.mu.Lock()
	defer r.mu.Unlock()
	switch name := c.Subject.CommonName; {
	case r.revoked[name]:
		return fmt.Errorf("the certificate of %q is revoked", name)
	case byFormerAuthority && r.seen.Routers[name].Pin != pins.Of(c):
		return fmt.Errorf("the certificate of %q was not in use before the controllers renewed their keys: make a new one", name)
	}
	return nil
}

// NoteRouter takes one that has been admitted, with its main addresses.
func (r *Roster) NoteRouter(c *x509.Certificate, addresses []netip.Addr) {
	r.mu.Lock()
	defer r.mu.Unlock()
	before, known := r.seen.Routers[c.Subject.CommonName]
	if (known || len(r.seen.Routers) < maxEntries) && (before.Pin != pins.Of(c) || !slices.Equal(before.Addresses, addresses)) {
		r.seen.Routers[c.Subject.CommonName] = router{pins.Of(c), slices.Clone(addresses)}
		r.changed = true
	}
}

// NoteGateway reports whether a router has never been seen as one.
func (r *Roster) NoteGateway(a netip.Addr) (isNew bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if slices.Contains(r.seen.Gateways, a) {
		return false
	}
	r.seen.Gateways = append(r.seen.Gateways[max(0, len(r.seen.Gateways)+1-maxEntries):], a)
	r.changed = true
	return true
}

// NoteController keeps the first name under which it appears, so that a stolen one cannot hide under another.
func (r *Roster) NoteController(id, name string) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.seen.Controllers[id] == "" && name != "" && len(r.seen.Controllers) < maxEntries {
		r.seen.Controllers[id] = name
		r.changed = true
	}
}

// ControllersNamed returns their ids.
func (r *Roster) ControllersNamed(name string) (ids []string) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for id, known := range r.seen.Controllers {
		if known == name {
			ids = append(ids, id)
		}
	}
	slices.Sort(ids)
	return ids
}

// Certificates lists, by name, those that have connected or are revoked.
func (r *Roster) Certificates() (all []api.Certificate) {
	r.mu.Lock()
	defer r.mu.Unlock()
	names := slices.AppendSeq(slices.Collect(maps.Keys(r.seen.Routers)), maps.Keys(r.revoked))
	slices.Sort(names)
	for _, name := range slices.Compact(names) {
		addresses := append([]netip.Addr{}, r.seen.Routers[name].Addresses...)
		all = append(all, api.Certificate{Name: name, Addresses: addresses, Revoked: r.revoked[name]})
	}
	return all
}
