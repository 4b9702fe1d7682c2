package daemon

import (
	"cmp"
	"context"
	"strings"
	"time"

	"meshflow/agent/internal/api"
	of "meshflow/openflow"
)

// datapathReport tells a controller whether flows have an effect on every mesh interface, and if not, why.
func (r *reporter) datapathReport(ctx context.Context) *of.MeshDatapath {
	if r.plane.unwraps.Load() {
		return new(of.MeshDatapath)
	}
	// Attaching a hook can keep the plane busy for seconds. The news must not wait for that; the cause follows in the next report.
	const patience = 200 * time.Millisecond
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	var status api.Status
	for _, name := range r.config.Mesh {
		status.Interfaces = append(status.Interfaces, api.Interface{Name: name})
	}
	_ = r.plane.call(ctx, func() { r.plane.describe(&status) }) // else the status names no cause
	return &of.MeshDatapath{Problem: cmp.Or(datapathProblem(status), "a mesh interface has no working hook")}
}

func datapathProblem(status api.Status) string {
	if status.Datapath.Reason != "" {
		return status.Datapath.Reason
	}
	var causes []string
	for _, i := range status.Interfaces {
		if i.Hook == "off" {
			causes = append(causes, i.Name+": "+i.Reason)
		}
	}
	return strings.Join(causes, "; ")
}
