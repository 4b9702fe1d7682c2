package cli

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/netip"
	"os"
	"regexp"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/spf13/cobra"
	"golang.org/x/sync/errgroup"

	"meshflow/controller/internal/audit"
	"meshflow/controller/internal/beacon"
	"meshflow/controller/internal/cluster"
	"meshflow/controller/internal/core"
	"meshflow/controller/internal/datadir"
	"meshflow/controller/internal/rest"
	"meshflow/controller/internal/roster"
	"meshflow/controller/internal/settings"
	"meshflow/internal/precedence"
	"meshflow/internal/systemd"
)

const (
	minBeaconInterval = 100 * time.Millisecond
	maxBeaconInterval = time.Minute
)

// The name of an instance becomes part of a path.
var instancePattern = regexp.MustCompile(`^[A-Za-z0-9][A-Za-z0-9_-]{0,47}$`)

type options struct {
	endpoints      []endpoint
	http           netip.AddrPort
	dataDir        string
	metric         settings.Metric // empty keeps the stored one
	beaconInterval time.Duration
	instance       string
	logLevel       slog.Level
	storeOptions
	httpsOptions
}

func runCommand(version string) *cobra.Command {
	var o options
	var endpoints []string
	var http, metric, level string
	cmd := &cobra.Command{
		Use: "run", Short: "Run the controller in the foreground, beside a meshflow router", Args: cobra.NoArgs,
		Example: "  meshflow-controller run\n  meshflow-controller run --listen pssl:6653:0.0.0.0",
		RunE: func(cmd *cobra.Command, _ []string) error {
			if err := cmp.Or(o.parse(endpoints, http, metric, level), o.storeOptions.parse(), o.parseHTTPS()); err != nil {
				return err
			}
			log, flush := openLog(cmd, o.logLevel)
			defer flush()
			err := run(cmd.Context(), o, log, version)
			for errors.Is(err, errRenewed) {
				log.Info("restarting with the new keys and token")
				err = run(cmd.Context(), o, log, version)
			}
			if errors.Is(err, cluster.ErrRemoved) {
				log.Warn(err.Error() + "; to take it back, give it a duty again and restart it")
			} else if cmd.Context().Err() == nil {
				return err
			}
			log.Info("stopped")
			return nil
		},
	}
	flags := cmd.Flags()
	flags.StringArrayVar(&endpoints, "listen", []string{fmt.Sprint("ptcp:", defaultPort)},
		"accept routers at `ptcp|pssl:PORT[:IP]`; loopback without an IP, everywhere with 0.0.0.0 (repeatable)")
	flags.StringVar(&http, "http", defaultHTTP, "serve the page, the API and the metrics at `IP:PORT`")
	o.addHTTPSFlags(flags)
	dataDirFlag(cmd, &o.dataDir)
	flags.StringVar(&metric, "metric", "", "choose paths by `etx|hops|delay` (default: as last set, at first etx)")
	flags.DurationVar(&o.beaconInterval, "beacon-interval", 2*time.Second, "the `TIME` between beacons while the mesh changes")
	instance := cmp.Or(os.Getenv("MESHFLOW_INSTANCE"), "default")
	flags.StringVar(&o.instance, "instance", instance, "send beacons through the local router with this `NAME`")
	flags.StringVar(&level, "log-level", "info", "log from this level on: `debug|info|warn|error`")
	o.addFlags(flags)
	return cmd
}

func (o *options) parse(endpoints []string, http, metric, level string) (err error) {
	for _, text := range endpoints {
		e, err := parseEndpoint(text)
		if err != nil {
			return err
		}
		o.endpoints = append(o.endpoints, e)
	}
	o.endpoints = withLoopback(o.endpoints)
	o.http, err = parseHTTP(http)
	o.metric = settings.Metric(strings.ToLower(strings.TrimSpace(metric)))
	levelErr := o.logLevel.UnmarshalText([]byte(level))
	switch {
	case err != nil:
		return err
	case !slices.Contains([]settings.Metric{"", settings.MetricETX, settings.MetricHops, settings.MetricDelay}, o.metric):
		return fmt.Errorf("--metric %q is not etx, hops or delay", metric)
	case levelErr != nil:
		return fmt.Errorf("--log-level %q is not debug, info, warn or error", level)
	case o.beaconInterval < minBeaconInterval || o.beaconInterval > maxBeaconInterval:
		return fmt.Errorf("--beacon-interval %v is not from %v to %v", o.beaconInterval, minBeaconInterval, maxBeaconInterval)
	case !instancePattern.MatchString(o.instance):
		return fmt.Errorf("--instance %q is no instance name: use up to 48 letters, digits, - and _", o.instance)
	}
	return nil
}

// run serves until ctx ends or a component fails.
func run(ctx context.Context, o options, log *slog.Logger, version string) error {
	dir, err := datadir.Open(o.dataDir)
	if err != nil {
		return err
	}
	lock, err := dir.Lock()
	if err != nil {
		return err
	}
	defer lock.Close()
	id, err1 := dir.ID()
	token, err2 := dir.Token()
	clustered, err3 := o.clustered(dir)
	keys, err4 := o.openKeyring(dir)
	known, err5 := openRoster(dir)
	if err := cmp.Or(err1, err2, err3, err4, err5); err != nil {
		return err
	}

	// Routers that connect from here on wait in the backlog until the settings are restored.
	listeners := make([]net.Listener, len(o.endpoints))
	for i := range listeners {
		listeners[i], err = listenForRouters(&o.endpoints[i], keys, known)
		if err != nil {
			return err
		}
		defer listeners[i].Close()
	}
	httpListener, page, err := listen(o.http, net.ListenConfig{})
	if err != nil {
		return fmt.Errorf("%w: choose another address with --http", err)
	}
	defer httpListener.Close()
	httpsListener, err := o.listenHTTPS(dir, keys)
	if err != nil {
		return err
	}
	if httpsListener != nil {
		defer httpsListener.Close()
		log.Info("serving HTTPS", "page", "https://"+o.https.String()+"/")
	}

	// The core stops after its callers, so that a change in progress completes.
	mesh := core.New(core.Config{
		Log: log, ID: formatID(id), Clustered: clustered, ControlPorts: o.controlPorts(), Roster: known, Keyring: keys,
	})
	coreCtx, stop := context.WithCancel(context.WithoutCancel(ctx))
	var running sync.WaitGroup
	running.Go(func() { mesh.Run(coreCtx) })
	running.Go(func() {
		known.Run(coreCtx, func(text []byte) error { return dir.Replace(datadir.RosterFile, text) }, log)
	})
	defer running.Wait()
	defer stop()
	var stored backend
	if clustered {
		stored, err = openCluster(o, formatID(id), dir, mesh, log)
	} else {
		stored, err = openStandalone(ctx, dir, mesh, log)
	}
	if err != nil {
		return err
	}
	defer stored.close()
	group, ctx := errgroup.WithContext(ctx)
	if clustered {
		group.Go(func() error { return stored.seed(ctx, dir, o.metric) })
	} else if err := stored.seed(ctx, dir, o.metric); err != nil {
		return err
	}

	announced := advertised(o.endpoints)
	log.Info("running", "version", version, "id", formatID(id), "listen", o.endpoints,
		"page", "http://"+page.String()+"/", "token_file", dir.Path("token"))
	logExposure(log, announced, page)

	for _, l := range listeners {
		group.Go(func() error { mesh.Serve(ctx, l); return nil })
	}
	beacons := beacon.Config{
		Instance: o.instance, ID: id, Interval: o.beaconInterval, MembershipChanged: mesh.MembershipChanged, Log: log,
		Port: announced.Port(), TLS: announced.tls, Local: announced.Addr().IsLoopback(),
	}
	group.Go(func() error { beacon.Run(ctx, beacons); return nil })
	api := rest.Config{
		Mesh: mesh, Settings: stored, Security: mesh, Roster: known, Dir: dir, Changes: &audit.Log{Path: dir.Path("changes.log")},
		Token: token, ID: id, Version: version, Log: log,
	}
	group.Go(func() error { return rest.Serve(ctx, httpListener, httpsListener, api) })
	group.Go(func() error { return awaitRenewal(ctx, mesh, dir, formatID(id), log) })
	group.Go(func() error { return stored.run(ctx) })
	group.Go(func() error { notifySystemd(ctx, mesh, log); return nil })
	return group.Wait()
}

// notifySystemd reports readiness, and then pings the watchdog for as long as the core responds.
// It does not wait for a quorum: without one, the controller still shows the mesh.
func notifySystemd(ctx context.Context, mesh *core.Core, log *slog.Logger) {
	manager := systemd.FromEnvironment()
	if err := manager.Ready(); err != nil {
		log.Warn("cannot report to the service manager", "error", err)
	}
	for ticks := time.Tick(time.Second); mesh.Ping(ctx) == nil; {
		select {
		case <-ctx.Done():
			return
		case <-ticks:
			manager.Alive()
		}
	}
}

func formatID(id uint64) string { return fmt.Sprintf("%016x", id) }

func (o *options) controlPorts() []uint16 {
	ports := append([]uint16{cluster.PeerPort, cluster.ClientPort}, o.etcdPorts...)
	for _, e := range o.endpoints {
		ports = append(ports, e.Port())
	}
	return ports
}

// listenForRouters listens at e, and updates e with the port that it got.
func listenForRouters(e *endpoint, keys *datadir.Keyring, known *roster.Roster) (l net.Listener, err error) {
	const noKeepAlive = -1 // OpenFlow echoes detect a dead router, so TCP's probes would only take airtime
	l, e.AddrPort, err = listen(e.AddrPort, net.ListenConfig{KeepAlive: noKeepAlive, Control: precedence.Mark})
	if err != nil {
		return nil, fmt.Errorf("%w: choose another address with --listen", err)
	}
	if !e.tls {
		return l, nil
	}
	return tls.NewListener(l, routerTLS(keys, known)), nil
}

// logExposure tells the operator who can reach the listeners, and what is not encrypted.
func logExposure(log *slog.Logger, announced endpoint, page netip.AddrPort) {
	switch {
	case announced.Addr().IsLoopback():
		log.Info(fmt.Sprintf("only this machine's router can connect; to open the controller to the mesh, run it with "+
			"--listen pssl:%d:0.0.0.0 and give each router keys from `meshflow-controller keys NAME`", announced.Port()))
	case !announced.tls:
		log.Warn("without TLS, anyone on the mesh can pose as a router, and routers need --discovery-trust any")
	}
	if !page.Addr().IsLoopback() {
		log.Warn("HTTP is not encrypted, so others on the network can read the tokens: use --https beyond loopback")
	}
}
