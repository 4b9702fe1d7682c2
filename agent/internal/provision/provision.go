// Package provision keeps what controllers hand the router for good: the mesh's policy,
// mesh keys, and renewed TLS credentials. They last without a controller, and through a reboot.
package provision

import (
	"context"
	"log/slog"
	"path/filepath"
	"reflect"
	"sync"
	"time"

	"meshflow/agent/internal/actor"
	"meshflow/agent/internal/api"
	"meshflow/agent/internal/config"
	"meshflow/agent/internal/packetauth"
	"meshflow/agent/internal/statefile"
	"meshflow/internal/announce"
	of "meshflow/openflow"
)

// saved is the file NAME.json in the state directory. It is written only when it changes, since it may be on flash.
type saved struct {
	Policy       announce.Policy `json:"policy"`
	ReplacedKeys []string        `json:"replaced_keys,omitempty"` // ids
	Keys         []string        `json:"keys,omitempty"`
	Renewal      renewal         `json:"renewal,omitzero"`
}

// A Keeper implements ctrlclient.Provisioner. It is safe for concurrent use.
type Keeper struct {
	Policies actor.Feed[announce.Policy]
	// Renewed is raised when Credentials has changed, so that a new daemon must take over.
	Renewed actor.Signal
	// SetKeys puts mesh keys in force. It must be set before a controller connects.
	SetKeys func(context.Context, packetauth.Replacement) error

	log   *slog.Logger
	store *statefile.Store
	file  *statefile.File[saved]

	mu     sync.Mutex // guards the rest, and is held while writing
	config *config.Config
	saved  saved
}

// Open reads what was handed over earlier.
func Open(c *config.Config, log *slog.Logger) *Keeper {
	store := statefile.NewDurableStore(filepath.Join(c.StateDir, c.Instance), log)
	k := &Keeper{Renewed: actor.NewSignal(), log: log, store: store, file: statefile.Open[saved](store, ".json"), config: c}
	k.file.Validate = func(s saved) error {
		_, err := s.replacement()
		return err
	}
	k.saved = k.file.Load()
	k.Policies.Publish(k.saved.Policy)
	return k
}

// LiveSettings names the flags that Reconfigure applies.
func (*Keeper) LiveSettings() []string { return nil }

// Reconfigure notes the mesh keys that are configured now.
func (k *Keeper) Reconfigure(_ context.Context, c *config.Config) error {
	k.mu.Lock()
	defer k.mu.Unlock()
	k.config = c
	return nil
}

// Run repeats a write that has failed, until ctx ends.
func (k *Keeper) Run(ctx context.Context) {
	for actor.Sleep(ctx, time.Minute) {
		k.store.Retry()
	}
}

// Unsaved lists the file if it is out of date.
func (k *Keeper) Unsaved() []api.UnsavedFile { return k.store.Unsaved() }

// SetPolicy puts a policy in force even if it cannot be saved.
func (k *Keeper) SetPolicy(m *of.MeshPolicy) {
	k.mu.Lock()
	defer k.mu.Unlock()
	policy := k.saved.Policy
	if m.IsSet {
		policy = announce.Policy{OnlyGateways: m.OnlyGateways, Gateways: m.Gateways, Check: m.Check}
		policy.Networks = statefile.Convert(m.Networks, func(n of.MeshNetwork) announce.Network { return announce.Network(n) })
	}
	policy.Blocked = m.Blocked
	if reflect.DeepEqual(policy, k.saved.Policy) {
		return
	}
	k.log.Info("a controller has changed the mesh's policy", "gateways", policy.Gateways, "networks", len(policy.Networks))
	k.saved.Policy = policy
	k.Policies.Publish(policy)
	k.file.Save(k.saved)
}

// commit changes nothing unless the change is on disk, since a router that forgot it at the next boot would be locked out.
func (k *Keeper) commit(next saved) error {
	if reflect.DeepEqual(next, k.saved) {
		return nil
	}
	if err := k.file.SaveOnce(next); err != nil {
		return err
	}
	k.saved = next
	return nil
}
