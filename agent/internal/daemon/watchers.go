package daemon

import (
	"slices"
	"sync"

	of "meshflow/openflow"
)

const describedReports = of.ReportRouter | of.ReportNeighbors | of.ReportLinkState

// watchers are the connections that want to know when their reports are out of date. None of them waits.
type watchers struct {
	mu  sync.Mutex
	all []*func(reports of.Reports, urgent bool)
}

func (w *watchers) add(changed func(of.Reports, bool)) (remove func()) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.all = append(w.all, &changed)
	return func() {
		w.mu.Lock()
		defer w.mu.Unlock()
		at := slices.Index(w.all, &changed)
		w.all = slices.Delete(w.all, at, at+1)
	}
}

func (w *watchers) tell(reports of.Reports, urgent bool) {
	w.mu.Lock()
	defer w.mu.Unlock()
	for _, changed := range w.all {
		(*changed)(reports, urgent)
	}
}

// tellWatchers passes on what the last event has changed.
func (m *mesh) tellWatchers() {
	for _, s := range m.speakers {
		if s.router == nil || s.router.Revision() == s.told {
			continue
		}
		now := s.router.Revision()
		if now.Shape != s.told.Shape {
			m.watchers.tell(describedReports, true)
		}
		m.watchers.tell(of.ReportLinkState, false)
		s.told = now
	}
}
