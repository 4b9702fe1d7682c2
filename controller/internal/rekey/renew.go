package rekey

import (
	"cmp"
	"fmt"
	"slices"

	"meshflow/controller/internal/api"
	"meshflow/controller/internal/datadir"
	"meshflow/controller/internal/settings"
)

// Renew makes new keys for the controllers, and seals them for each that is alive and not revoked.
// The renewal takes effect once it is stored.
func Renew(dir datadir.Dir, cluster api.ClusterState, revoked []string) (r settings.Renewal, result api.Renewal, err error) {
	ownKey, err1 := dir.SealingKey()
	keys, err2 := dir.NextKeys()
	if err := cmp.Or(err1, err2); err != nil {
		return r, result, err
	}
	r = settings.Renewal{Pin: keys.Pin, Sealed: map[string][]byte{}}
	result = api.Renewal{Pin: keys.Pin, LeftOut: []string{}}
	voters, votersLeft := 0, 0
	for _, c := range cluster.Controllers {
		isRevoked := slices.Contains(revoked, c.Controller) || c.State == settings.Removed
		if c.Self {
			c.SealingKey = ownKey
		}
		if c.Store == "voter" {
			voters++
		}
		switch {
		case c.Self && isRevoked:
			return r, result, fmt.Errorf("%w: a controller cannot revoke itself: ask another", api.ErrConflict)
		case isRevoked:
			continue
		case !c.Alive:
			result.LeftOut = append(result.LeftOut, c.Controller)
			continue
		case c.SealingKey == "":
			return r, result, fmt.Errorf("%w: the controller %s is too old to take new keys: upgrade it", api.ErrConflict, c.Controller)
		case c.Store == "voter":
			votersLeft++
		}
		r.Sealed[c.Controller], err = keys.SealFor(c.SealingKey)
		if err != nil {
			return r, result, fmt.Errorf("the controller %s: %w", c.Controller, err)
		}
		result.Controllers = append(result.Controllers, c.Controller)
	}
	if voters > 0 && 2*votersLeft <= voters {
		const advice = "remove that controller from the cluster first, and wait until another has its vote"
		return r, result, fmt.Errorf("%w: the others would have no quorum: %s", api.ErrConflict, advice)
	}
	return r, result, nil
}
