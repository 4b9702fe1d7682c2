package daemon

import (
	"context"

	of "meshflow/openflow"
)

func (r *reporter) SetControlled(bool) {}

func (r *reporter) UpdatePaths(context.Context, *of.MeshPathUpdate) error {
	return of.Errorf(of.ErrPermission, "only a controller-only router takes routes")
}

func (r *reporter) AwaitPaths(context.Context) error { return nil }
