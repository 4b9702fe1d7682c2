package provision

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"meshflow/agent/internal/packetauth"
	"meshflow/agent/internal/statefile"
	of "meshflow/openflow"
)

func (s saved) replacement() (packetauth.Replacement, error) {
	r := packetauth.Replacement{Replaces: s.ReplacedKeys}
	for _, text := range s.Keys {
		key, err := packetauth.ParseKey(text)
		if err != nil {
			return r, err
		}
		r.Keys = append(r.Keys, key)
	}
	if len(r.Replaces) > 0 && len(r.Keys) == 0 {
		return r, errors.New("it replaces mesh keys by none")
	}
	return r, nil
}

// Keys returns the mesh keys that have been handed over.
func (k *Keeper) Keys() packetauth.Replacement {
	k.mu.Lock()
	defer k.mu.Unlock()
	r, _ := k.saved.replacement() // it has been validated
	return r
}

// ChangeKey takes one step from the keys in force to a new one. It returns once that is saved and in force.
func (k *Keeper) ChangeKey(ctx context.Context, m *of.MeshKeyChange) error {
	k.mu.Lock()
	defer k.mu.Unlock()
	configured := k.config.Auth.MeshKeys()
	if len(configured) == 0 {
		return errors.New("it runs without a --mesh-key")
	}
	key, err := packetauth.ParseKey(m.Key)
	if err != nil {
		return err
	}
	before, _ := k.saved.replacement() // it has been validated
	keys, err := stepKeys(before.Apply(configured), m.Step, key)
	if err != nil {
		return err
	}
	next := k.saved
	next.ReplacedKeys = statefile.Convert(configured, packetauth.Key.String)
	next.Keys = statefile.Convert(keys, packetauth.Key.Reveal)
	if err := k.commit(next); err != nil {
		return fmt.Errorf("it cannot save the key: %w", err)
	}
	k.log.Info("a controller has changed the mesh keys", "key_ids", fmt.Sprint(keys))
	return k.SetKeys(ctx, packetauth.Replacement{Replaces: next.ReplacedKeys, Keys: keys})
}

// stepKeys can repeat any step, so that an interrupted change can begin again.
func stepKeys(keys []packetauth.Key, step uint8, key packetauth.Key) ([]packetauth.Key, error) {
	at := slices.Index(keys, key)
	switch {
	case step == of.KeyAccept && at >= 0:
		return keys, nil
	case step == of.KeyAccept && len(keys) >= packetauth.MaxKeys:
		return nil, fmt.Errorf("it has its limit of %d keys: finish a change to one of them", packetauth.MaxKeys)
	case step == of.KeyAccept:
		return append(keys, key), nil
	case step == of.KeySign && at >= 0:
		return slices.Insert(slices.Delete(keys, at, at+1), 0, key), nil
	case step == of.KeyRetireOthers && at == 0:
		return keys[:1], nil
	}
	return nil, errors.New("it has missed a step of the change")
}
