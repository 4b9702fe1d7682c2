package hooks

import (
	"cmp"
	"context"
	"strings"
	"time"

	"meshflow/agent/internal/api"
)

// Describe adds the datapath's state to a status that lists the interfaces. It waits until the hooks are in place.
func (m *Manager) Describe(ctx context.Context, s *api.Status) error {
	return m.calls.Call(ctx, func() {
		s.Datapath.Running, s.Datapath.Reason = m.off == "", m.off
		if m.Datapath != nil {
			s.Datapath.Events = m.Datapath.Events()
		}
		for at := range s.Interfaces {
			i := &s.Interfaces[at]
			i.Hook, i.Reason = m.describeHook(i.Name)
			i.HookVerified = m.hooks[i.Name] != nil && m.hooks[i.Name].arrivals.verified
			if i.Role == "mesh" {
				i.Transit, i.TransitCause = m.describeTransit(i.Name)
			}
		}
	})
}

// Problem says why the datapath is not Working, or is "".
func (m *Manager) Problem(ctx context.Context) string {
	if m.Working() {
		return ""
	}
	// Attaching a hook can take seconds. A controller must not wait for that; the cause follows in the next report.
	ctx, cancel := context.WithTimeout(ctx, 200*time.Millisecond)
	defer cancel()
	var problem string
	_ = m.calls.Call(ctx, func() {
		var causes []string
		for _, name := range m.interfaces.Mesh {
			if kind, reason := m.describeHook(name); kind == "off" {
				causes = append(causes, name+": "+reason)
			}
		}
		problem = cmp.Or(m.off, strings.Join(causes, "; "))
	})
	return cmp.Or(problem, "a mesh interface has no working hook")
}

func (m *Manager) describeHook(name string) (kind, reason string) {
	h := m.hooks[name]
	switch {
	case h == nil:
		return "off", cmp.Or(m.off, "waiting for the interface")
	case h.kind == "":
		return "off", h.reason
	case h.silent:
		return "off", "packets do not reach the program; they may end at " + cmp.Or(h.others.Ahead, "the driver or an XDP program")
	case h.others.Ahead != "":
		return string(h.kind), h.reason + "; flows miss the packets that " + h.others.Ahead + " takes"
	}
	return string(h.kind), h.reason
}

// describeTransit returns "fast" or "kernel" for a mesh interface, and why.
func (m *Manager) describeTransit(name string) (verdict, cause string) {
	h := m.hooks[name]
	switch {
	case h == nil || !h.transitChecked:
		return "kernel", cmp.Or(m.off, noHook)
	case h.transitCause != "" && m.markReader != "":
		return "kernel", h.transitCause + "; flows steer only within the route's interface, because marks may matter to " + m.markReader
	case h.transitCause != "":
		return "kernel", h.transitCause
	case m.config.Transit == "fast":
		return "fast", "--transit fast: between neighbours it skips the firewall and ingress filters"
	}
	return "fast", "the kernel would do nothing but route it"
}
