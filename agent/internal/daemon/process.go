package daemon

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"os"
	"os/signal"
	"sync"
	"syscall"
	"time"

	"meshflow/agent/internal/actor"
	"meshflow/agent/internal/api"
	"meshflow/agent/internal/channel"
	"meshflow/agent/internal/config"
	"meshflow/agent/internal/kernel"
	"meshflow/agent/internal/logging"
	"meshflow/agent/internal/rollback"
	"meshflow/agent/internal/statefile"
	"meshflow/internal/systemd"
)

// A process holds the instance, and runs one daemon after another in it.
type process struct {
	calls      actor.Calls
	source     config.Source
	version    string
	program    string // the path that it was started from
	started    time.Time
	logHandler *logging.Handler
	log        *slog.Logger
	store      *statefile.Store
	manager    *systemd.Manager
	signals    chan os.Signal

	daemon      *daemon        // nil once none could start
	failure     error          // why not
	config      *config.Config // in force, live changes included
	credentials channel.Digest
	configError actor.Feed[string] // why the last reload was refused
	history     *rollback.History
	revertAt    actor.Feed[time.Duration] // as history has it
	revertDue   <-chan time.Time
	networksDue <-chan time.Time // for followNetworks
	stopUbus    func()           // nil while there is no ubus object
}

var processSignals = []os.Signal{syscall.SIGHUP, syscall.SIGUSR2}

// Read returns settings that a daemon could start with.
func Read(source config.Source) (*config.Config, error) {
	c, err := source.Read()
	if err == nil {
		err = Validate(c)
	}
	if err != nil {
		return nil, err
	}
	return c, nil
}

// Run is the daemon. When ctx ends it leaves the mesh and restores what it changed.
func Run(ctx context.Context, source config.Source, version string) error {
	onDisk, refusal := Read(source)
	first := onDisk // enough to find the instance, and to log
	if refusal != nil {
		first, _ = config.Source{CommandLine: source.CommandLine}.Read() // nil if the flags are at fault
		if first == nil || !rollback.Exists(api.Path(first.Instance, "")) {
			return refusal
		}
	}
	if !kernel.MayAdministerNetwork() {
		return cmp.Or(refusal, errors.New("the daemon needs root, or at least CAP_NET_ADMIN: try sudo"))
	}
	p := &process{
		calls: make(actor.Calls), source: source, version: version, program: programPath(), started: time.Now(),
		logHandler: logging.New(os.Stderr, first), manager: systemd.FromEnvironment(), signals: make(chan os.Signal, len(processSignals)),
	}
	p.log = slog.New(p.logHandler)
	p.store = statefile.NewStore(api.Path(first.Instance, ""), p.log)
	defer p.logHandler.Flush()
	signal.Notify(p.signals, processSignals...)
	server, err := api.Listen(first.Instance)
	if err != nil {
		return cmp.Or(refusal, err)
	}
	defer server.Close()
	defer p.serveUbus(ctx, false)
	if err := p.start(ctx, onDisk, refusal); err != nil {
		return err
	}
	var serving sync.WaitGroup
	defer serving.Wait()
	requests, stopServing := context.WithCancel(ctx)
	defer stopServing()
	serving.Go(func() {
		server.Serve(requests, func(request context.Context, r api.Request) (any, error) { return p.answer(ctx, request, r) })
	})
	return p.run(ctx)
}

func (p *process) start(ctx context.Context, onDisk *config.Config, refusal error) error {
	p.history = rollback.Open(p.source, p.store)
	c, err := p.settingsAtStart(onDisk, refusal)
	if err != nil {
		return err
	}
	p.logHandler.LogConfigWarnings(c)
	if err := channel.ValidateListeners(c.Listeners, nil); err != nil {
		return err
	}
	return p.startDaemon(ctx, c, nil)
}

func (p *process) run(ctx context.Context) error {
	p.reportReady()
	for p.daemon != nil {
		select {
		case <-p.daemon.ctx.Done():
			p.log.Info("stopping")
			p.tellManager(p.manager.Stopping)
			p.history.Remove()
			return p.daemon.stop(nil)
		case <-p.revertDue:
			p.reloading(func() { p.revert(ctx) })
		case <-p.daemon.Provision.Renewed:
			p.reloading(func() { p.useRenewedCredentials(ctx) })
		case <-p.daemon.devicesChanged:
			p.scheduleNetworks()
		case <-p.networksDue:
			p.networksDue = nil
			p.followNetworks(ctx)
		case f := <-p.calls:
			f()
		case s := <-p.signals:
			if s == syscall.SIGUSR2 {
				if err := p.daemon.save(); err != nil {
					p.log.Error("cannot hand over on SIGUSR2; carrying on", "error", err)
					continue
				}
				p.log.Info("exiting, and leaving forwarding in place for a successor")
				p.tellManager(p.manager.Stopping)
				return p.daemon.stop(actor.ErrHandOver)
			}
			p.reloading(func() { _, _ = p.reload(ctx, api.ReloadOptions{}) }) // which logs the outcome
		}
	}
	return p.failure
}

// startDaemon starts a daemon. One that fails is stopped with the given cause.
func (p *process) startDaemon(ctx context.Context, c *config.Config, cause error) error {
	_ = p.logHandler.Reconfigure(ctx, c) // it cannot fail
	d := newDaemon(ctx, p, c)
	credentials := channel.DigestCredentials(c)
	if err := d.start(); err != nil {
		return errors.Join(err, d.stop(cause))
	}
	p.daemon, p.config, p.credentials = d, c, credentials
	p.history.Applied(c)
	p.scheduleNetworks() // one may have come up since the files were read
	p.serveUbus(ctx, c.Ubus)
	return nil
}

// handOver stops the daemon and calls takeOver. If that fails, the settings in force run again.
// A daemon whose state cannot be saved is not stopped at all.
func (p *process) handOver(ctx context.Context, takeOver func() error) error {
	// A daemon that has only just started first takes its hooks and serves its listeners.
	_ = p.daemon.awaitReady(p.daemon.ctx)
	if err := p.daemon.save(); err != nil {
		return err
	}
	if err := p.daemon.stop(actor.ErrHandOver); err != nil {
		p.log.Warn("the daemon did not hand over cleanly", "error", err)
	}
	p.daemon = nil
	err := takeOver()
	if err != nil {
		p.failure = p.startDaemon(ctx, p.config, actor.ErrHandOver)
	}
	return err
}

// answer serves the command line. A daemon that it starts lives by ctx, not by the request.
func (p *process) answer(ctx, request context.Context, r api.Request) (result any, err error) {
	var callErr error
	switch r.Command {
	case "reload", "reload-with":
		var options api.ReloadOptions
		if r.Command == "reload-with" {
			if err := r.Decode(&options); err != nil {
				return nil, err
			}
		}
		callErr = p.calls.Call(request, func() { p.reloading(func() { result, err = p.reload(ctx, options) }) })
	case "confirm":
		callErr = p.calls.Call(request, func() { result, err = p.confirm() })
	case "restart":
		callErr = p.calls.Call(request, func() { p.reloading(func() { err = p.restart(ctx) }) })
	default:
		return p.ask(request, r)
	}
	return result, errors.Join(callErr, err)
}

// ask passes a request on to the daemon, or to its successor.
func (p *process) ask(ctx context.Context, r api.Request) (result any, err error) {
	for again := true; again; {
		result, again, err = p.askDaemon(ctx, r)
	}
	return result, err
}

// askDaemon reports whether the daemon handed over meanwhile, so that the next must be asked.
func (p *process) askDaemon(ctx context.Context, r api.Request) (result any, again bool, err error) {
	var d *daemon
	err = p.calls.Call(ctx, func() {
		d = p.daemon
		d.requests.Add(1)
	})
	if err != nil {
		return nil, false, err
	}
	defer d.requests.Done()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(d.ctx, cancel)()
	result, err = d.Answer(ctx, r)
	return result, err != nil && actor.HandingOver(d.ctx), err
}

func (p *process) tellManager(report func() error) {
	if err := report(); err != nil {
		p.log.Warn("cannot report to the service manager", "error", err)
	}
}

// reportReady does so once the datapath is on its interfaces, or is given up.
func (p *process) reportReady() {
	if d := p.daemon; d != nil {
		d.run(d.whenReady(func(context.Context) { p.tellManager(p.manager.Ready) }))
	}
}

// reloading has the service manager wait while change runs, which may replace the daemon or the program.
func (p *process) reloading(change func()) {
	p.tellManager(p.manager.Reloading)
	change()
	p.reportReady()
}
