package reporter

import (
	"sync"

	of "meshflow/openflow"
)

// Watchers are the connections that want to know when their reports are out of date. The zero value is ready.
type Watchers struct {
	callbacks sync.Map // keyed by a pointer to each
}

// Watch implements ctrlclient.Mesh.
func (w *Watchers) Watch(changed func(reports of.Reports, urgent bool)) (stop func()) {
	w.callbacks.Store(&changed, nil)
	return func() { w.callbacks.Delete(&changed) }
}

// Notify never waits. A change is urgent unless only measurements have drifted.
func (w *Watchers) Notify(reports of.Reports, urgent bool) {
	for changed := range w.callbacks.Range {
		(*changed.(*func(of.Reports, bool)))(reports, urgent)
	}
}

// Notifier returns a function for a service to call when these reports have changed.
func (w *Watchers) Notifier(reports of.Reports) func() { return func() { w.Notify(reports, true) } }

// TopologyChanged notifies of a change that OLSR reports. One of costs alone is not urgent.
func (w *Watchers) TopologyChanged(structural bool) {
	if structural {
		w.Notify(of.ReportRouter|of.ReportNeighbors|of.ReportLinkState, true)
	}
	w.Notify(of.ReportLinkState, false)
}
