// Package rest serves the controller over HTTP: the API, the event stream, the metrics and the page.
package rest

import (
	"context"
	_ "embed" // for the OpenAPI file
	"fmt"
	"log/slog"
	"maps"
	"net"
	"net/http"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"time"

	"golang.org/x/net/netutil"
	"golang.org/x/time/rate"

	"meshflow/controller/internal/api"
	"meshflow/controller/internal/audit"
	"meshflow/controller/internal/datadir"
	"meshflow/controller/internal/roster"
	"meshflow/controller/internal/settings"
	"meshflow/controller/internal/web"
)

// MaxConnections is for each listener.
const MaxConnections = 256

const (
	maxHeaderBytes = 16 << 10
	maxBodyBytes   = 16 << 10
	clientTimeout  = 30 * time.Second // for a client to send a request, and to take an answer or an event
)

//go:embed openapi.yaml
var openAPI []byte

// Mesh is what the API reads.
type Mesh interface {
	Snapshot(context.Context) (api.Snapshot, error)
	Router(context.Context, netip.Addr) (api.RouterDetail, error)
	Path(ctx context.Context, from, to netip.Addr) (api.Path, error)
	LinkHistory(ctx context.Context, source, target netip.Addr) ([]api.LinkSample, error)
	Watches(context.Context) ([]api.WatchState, error)
	Traffic(context.Context) (api.Traffic, error)
	Cluster(context.Context) (api.ClusterState, error)
	Slices(context.Context) ([]api.SliceState, error)
	Multicast(context.Context) (api.Multicast, error)
	Events(context.Context) (<-chan api.Event, error)
}

// Settings is what the API changes.
type Settings interface {
	Put(ctx context.Context, s settings.Setting, mayReplace bool) (_ settings.Setting, created bool, err error)
	PutAll(context.Context, ...settings.Setting) error
	Delete(ctx context.Context, key string) error
	All() map[string]string
}

// Config is what the server needs.
type Config struct {
	Mesh     Mesh
	Settings Settings
	Security Security
	Roster   *roster.Roster
	Dir      datadir.Dir
	Changes  *audit.Log
	Token    string
	ID       uint64
	Version  string
	Log      *slog.Logger
}

type server struct {
	Config
	started           time.Time
	rekeying          sync.Mutex
	clearTextWarnings rate.Sometimes
}

// Serve answers requests until ctx ends. secure may be nil, and must limit its connections below its TLS.
func Serve(ctx context.Context, plain, secure net.Listener, c Config) error {
	s := &http.Server{
		Handler:           Handler(c),
		BaseContext:       func(net.Listener) context.Context { return ctx }, // ends the streams
		ReadHeaderTimeout: clientTimeout / 3, ReadTimeout: clientTimeout, WriteTimeout: 2 * clientTimeout, IdleTimeout: clientTimeout,
		MaxHeaderBytes: maxHeaderBytes,
		ErrorLog:       slog.NewLogLogger(c.Log.Handler(), slog.LevelWarn),
	}
	defer s.Close()
	failed := make(chan error, 2)
	go func() { failed <- s.Serve(netutil.LimitListener(plain, MaxConnections)) }()
	if secure != nil {
		go func() { failed <- s.Serve(secure) }()
	}
	select {
	case err := <-failed:
		return err
	case <-ctx.Done():
		grace, cancel := context.WithTimeout(context.WithoutCancel(ctx), time.Second)
		defer cancel()
		_ = s.Shutdown(grace) // Close ends what is left
		return nil
	}
}

// A handler has written nothing if it returns an error.
type handler func(http.ResponseWriter, *http.Request) error

// show makes a handler of a function that only reads. The answer counts only if there is no error.
func show(read func(*http.Request) (answer any, _ error)) handler {
	return func(w http.ResponseWriter, r *http.Request) error {
		answer, err := read(r)
		if err != nil {
			return err
		}
		return reply(w, r, http.StatusOK, answer)
	}
}

// A resource has a handler for each of its methods.
type resource map[string]handler

// resources is the API, as openapi.yaml describes it.
func (s *server) resources() map[string]resource {
	all := map[string]resource{
		"/api/v1/status":                          {"GET": show(s.status)},
		"/api/v1/topology":                        {"GET": show(s.topology)},
		"/api/v1/routers":                         {"GET": show(s.routers)},
		"/api/v1/routers/{address}":               {"GET": show(s.router)},
		"/api/v1/links/{source}/{target}/history": {"GET": show(s.history)},
		"/api/v1/paths/{source}/{target}":         {"GET": show(s.path)},
		"/api/v1/metric":                          {"GET": show(s.metric), "PUT": s.putMetric},
		"/api/v1/traffic":                         {"GET": s.showTraffic(flows)},
		"/api/v1/gateways":                        {"GET": s.showTraffic(gateways)},
		"/api/v1/policies":                        {"GET": s.showTraffic(policies), "PUT": s.putPolicies},
		"/api/v1/multicast":                       {"GET": show(s.multicast)},
		"/api/v1/cluster":                         {"GET": show(s.cluster)},
		"/api/v1/cluster/controllers/{id}":        {"PUT": s.putAdminState, "DELETE": s.removeController},
		"/api/v1/cluster/routers/{address}":       {"PUT": s.assign, "DELETE": s.unassign},
		"/api/v1/announcements":                   {"GET": show(s.announcements), "PUT": s.putAnnouncements},
		"/api/v1/certificates":                    {"GET": show(s.certificates)},
		"/api/v1/revocations/{id}":                {"PUT": s.revoke, "DELETE": s.deleter(settings.KindRevocations)},
		"/api/v1/renewal":                         {"POST": s.renew},
		meshKeyPath:                               {"POST": s.changeMeshKey},
		"/api/v1/tokens":                          {"GET": show(s.tokens), "POST": s.createToken},
		"/api/v1/tokens/{id}":                     {"DELETE": s.deleter(settings.KindTokens)},
		"/api/v1/changes":                         {"GET": show(s.changes)},
		"/api/v1/settings":                        {"GET": show(s.allSettings)},
		"/api/v1/events":                          {"GET": s.events},
		"/api/v1/openapi.yaml":                    {"GET": serveOpenAPI},
		"/metrics":                                {"GET": s.metrics},
	}
	s.mountCollections(all)
	return all
}

// Handler returns all that Serve serves.
func Handler(c Config) http.Handler {
	s := &server{Config: c, started: time.Now(), clearTextWarnings: rate.Sometimes{Interval: time.Hour}}
	mux := http.NewServeMux()
	for path, methods := range s.resources() {
		mux.Handle(path, s.authorized(methods.dispatch))
	}
	mux.Handle("/api/", s.authorized(func(http.ResponseWriter, *http.Request) error {
		return fmt.Errorf("%w: /api/v1/openapi.yaml lists what there is", api.ErrNotFound)
	}))
	mux.Handle("/", web.Handler()) // the page holds nothing of the mesh, and must load to ask for the token
	return withSecurityHeaders(mux)
}

func (methods resource) dispatch(w http.ResponseWriter, r *http.Request) error {
	method := r.Method
	if method == http.MethodHead {
		method = http.MethodGet
	}
	if h := methods[method]; h != nil {
		return h(w, r)
	}
	allowed := strings.Join(slices.Sorted(maps.Keys(methods)), ", ")
	w.Header().Set("Allow", allowed)
	return httpError{http.StatusMethodNotAllowed, "the method must be one of " + allowed}
}

func serveOpenAPI(w http.ResponseWriter, r *http.Request) error {
	send(w, r, http.StatusOK, "application/yaml", openAPI)
	return nil
}
