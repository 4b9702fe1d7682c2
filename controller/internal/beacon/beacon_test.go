package beacon

import (
	"context"
	"encoding/json"
	"log/slog"
	"net"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"meshflow/internal/testenv"
)

func TestBeaconsAreSlowerInAStableMesh(t *testing.T) {
	socketDir = t.TempDir()
	router, err := net.Listen("unix", filepath.Join(socketDir, "a.sock"))
	testenv.Check(t, err)
	defer router.Close()
	for changed, want := range map[time.Time]string{time.Now().Add(time.Hour): `"interval_ms":3000`, {}: `"interval_ms":9000`} {
		config := Config{Instance: "a", ID: 0xab, Interval: 3 * time.Second, Log: slog.New(slog.DiscardHandler)}
		config.MembershipChanged = func() time.Time { return changed }
		ctx, stop := context.WithCancel(t.Context())
		var running sync.WaitGroup
		running.Go(func() { Run(ctx, config) })
		conn, err := router.Accept()
		testenv.Check(t, err)
		var request struct{ Command, Argument string }
		testenv.Check(t, json.NewDecoder(conn).Decode(&request))
		stop()
		testenv.Check(t, conn.Close())
		running.Wait()
		if request.Command != "beacon" || !strings.Contains(request.Argument, `"id":"00000000000000ab",`+want) {
			t.Errorf("got %+v, want %s", request, want)
		}
	}
}
