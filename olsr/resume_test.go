package olsr

import (
	"os"
	"strings"
	"testing"
	"time"

	"meshflow/internal/testenv"
)

func TestSavedStateOfVersion1Resumes(t *testing.T) {
	state, err := os.ReadFile("testdata/saved-version1.json")
	testenv.Check(t, err)
	b := newTestRouter(t, nil)
	testenv.Check(t, b.Resume(state, 2*time.Second, b.clock))
	if links := b.Links(); b.nextHopTo4() != "10.0.0.2" || len(links) != 2 || links[0].LQ != 1 || !b.Neighbors()[0].Selector {
		t.Errorf("routes %v, links %v", b.Routes(), links)
	}
	old := newTestRouter(t, nil)
	if err := old.Resume(state, time.Hour, old.clock); err != nil || len(old.Links()) != 0 || old.messageSeq != b.messageSeq {
		t.Errorf("from old state: %v, links %v", err, old.Links())
	}
	for _, bad := range []string{string(state[:50]), strings.Replace(string(state), `"version":1`, `"version":9`, 1)} {
		if b := newTestRouter(t, nil); b.Resume([]byte(bad), 0, b.clock) == nil {
			t.Errorf("accepted %s", bad)
		}
	}
}
