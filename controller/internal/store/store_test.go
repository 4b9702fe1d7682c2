package store

import (
	"context"
	"errors"
	"log/slog"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"testing"

	clientv3 "go.etcd.io/etcd/client/v3"

	"meshflow/controller/internal/api"
	"meshflow/controller/internal/core"
	"meshflow/controller/internal/settings"
	"meshflow/internal/testenv"
)

func open(t *testing.T) *Member {
	s, err := Open(t.Context(), t.TempDir())
	testenv.Check(t, err)
	t.Cleanup(s.Close)
	return s
}

func restore(t *testing.T, s *Member) (*Settings, *core.Core) {
	mesh := core.New(core.Config{Log: slog.Default()})
	go mesh.Run(t.Context())
	stored := NewSettings(s, mesh, slog.Default())
	_, err := stored.Load(t.Context(), s.client)
	testenv.Check(t, err)
	return stored, mesh
}

func watch(id, router string) settings.Watch {
	return settings.Watch{ID: id, Kind: "router", Router: netip.MustParseAddr(router), Mode: "push"}
}

func wantOnly(t *testing.T, mesh *core.Core, metric settings.Metric, w settings.Watch) {
	t.Helper()
	snapshot, err1 := mesh.Snapshot(t.Context())
	watches, err2 := mesh.Watches(t.Context())
	testenv.Check(t, errors.Join(err1, err2))
	if snapshot.Metric != string(metric) || len(watches) != 1 || watches[0].Watch != api.Watch(w) {
		t.Errorf("the core has %s and %+v, want %s and %+v", snapshot.Metric, watches, metric, w)
	}
}

type reader = clientv3.KV

type fullDisk struct{ reader }

func (d fullDisk) KV() (clientv3.KV, error) { return d, nil }

func (fullDisk) Do(context.Context, clientv3.Op) (clientv3.OpResponse, error) {
	return clientv3.OpResponse{}, errors.New("no space")
}

func TestAChangeThatCannotBeStoredHasNoEffect(t *testing.T) {
	s := open(t)
	stored, mesh := restore(t, s)
	ctx, kept := t.Context(), watch("a", "10.0.0.1")
	set := func(w settings.Setting) error { _, _, err := stored.Put(ctx, w, true); return err }
	testenv.Check(t, errors.Join(set(settings.MetricHops), set(kept)))
	stored.source = fullDisk{s.client}
	for _, change := range []func() error{
		func() error { return set(settings.MetricDelay) },
		func() error { return set(watch("a", "10.0.0.2")) },
		func() error { return set(watch("b", "10.0.0.2")) },
		func() error { return stored.Delete(ctx, "watches/a") },
	} {
		if err := change(); err == nil || !strings.Contains(err.Error(), "no space") {
			t.Errorf("got %v", err)
		}
		wantOnly(t, mesh, settings.MetricHops, kept)
	}
}

func TestABadEntryDoesNotAffectTheOthers(t *testing.T) {
	s := open(t)
	for key, value := range map[string]string{
		"/meshflow/metric": "speed", "/meshflow/watches/a": "{", "/meshflow/watches/b": `{"id":"b","kind":"router","router":"10.0.0.1"}`,
	} {
		_, err := s.client.Put(t.Context(), key, value)
		testenv.Check(t, err)
	}
	stored, mesh := restore(t, s)
	wantOnly(t, mesh, settings.MetricETX, watch("b", "10.0.0.1"))
	testenv.Check(t, stored.Delete(t.Context(), "watches/a"))
}

func TestOpenSaysWhatIsWrong(t *testing.T) {
	dir := t.TempDir()
	wantRefusal := func(cause string) {
		t.Helper()
		if _, err := Open(t.Context(), dir); err == nil || !strings.Contains(err.Error(), cause) {
			t.Fatalf("got %v, want %q", err, cause)
		}
	}
	s, err := Open(t.Context(), dir)
	testenv.Check(t, err)
	_, err = s.client.Put(t.Context(), formatKey, "2")
	s.Close()
	testenv.Check(t, err)
	wantRefusal(`format "2"`)
	testenv.Check(t, os.WriteFile(filepath.Join(dir, "member/snap/db"), []byte(strings.Repeat("damage", 9999)), 0o600))
	wantRefusal("move it away")
}
