package daemon

import (
	"context"
	"errors"
	"log/slog"
	"os"
	"os/signal"
	"sync"
	"syscall"
	"time"

	"meshflow/agent/internal/api"
	"meshflow/agent/internal/config"
	"meshflow/agent/internal/kernel"
)

// A process holds the instance, and runs one daemon after another in it.
type process struct {
	calls
	source  config.Source
	version string
	program string // the path that it was started from
	started time.Time
	handler *logHandler
	log     *slog.Logger
	signals chan os.Signal

	daemon      *daemon        // nil once none could start
	failure     error          // why not
	config      *config.Config // in force, live changes included
	credentials credentialsDigest
	configError string
}

var processSignals = []os.Signal{syscall.SIGHUP, syscall.SIGUSR2}

// Run is the daemon, with settings read from source and passed by Vet. When ctx
// ends it leaves the mesh and restores what it changed.
func Run(ctx context.Context, source config.Source, c *config.Config, version string) error {
	if !kernel.MayAdministerNetwork() {
		return errors.New("the daemon needs root, or at least CAP_NET_ADMIN: try sudo")
	}
	p := &process{
		calls: make(calls), source: source, version: version, program: programPath(), started: time.Now(),
		handler: newLogHandler(os.Stderr, c), signals: make(chan os.Signal, len(processSignals)),
	}
	p.log = slog.New(p.handler)
	defer p.handler.flush()
	p.handler.logConfigWarnings(c)
	signal.Notify(p.signals, processSignals...)
	server, err := api.Listen(c.Instance)
	if err != nil {
		return err
	}
	defer server.Close()
	if err := vetListeners(c.Listeners, nil); err != nil {
		return err
	}
	if err := p.begin(ctx, c, nil); err != nil {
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

func (p *process) run(ctx context.Context) error {
	p.reportReady()
	for p.daemon != nil {
		select {
		case <-p.daemon.ctx.Done():
			p.log.Info("stopping")
			p.tellManager(manager.Stopping)
			return p.daemon.stop(nil)
		case f := <-p.calls:
			f()
		case s := <-p.signals:
			if s == syscall.SIGUSR2 {
				if err := p.daemon.saveForSuccessor(); err != nil {
					p.log.Error("cannot hand over on SIGUSR2; carrying on", "error", err)
					continue
				}
				p.log.Info("exiting, and leaving forwarding in place for a successor")
				p.tellManager(manager.Stopping)
				return p.daemon.stop(errHandOver)
			}
			p.reloading(func() { _, _ = p.reload(ctx) }) // which logs the outcome
		}
	}
	return p.failure
}

// begin starts a daemon. One that fails is stopped with the given cause.
func (p *process) begin(ctx context.Context, c *config.Config, cause error) error {
	p.handler.configure(c)
	d, credentials := newDaemon(ctx, c, p.version, p.log), digestCredentials(c)
	if err := d.start(); err != nil {
		return errors.Join(err, d.stop(cause))
	}
	p.daemon, p.config, p.credentials = d, c, credentials
	return nil
}

// handOver stops the daemon and calls takeOver. If that fails, the settings in force run again.
// A daemon whose state cannot be saved is not stopped at all.
func (p *process) handOver(ctx context.Context, takeOver func() error) error {
	// A daemon that has only just started first takes its hooks and serves its listeners.
	_ = p.daemon.plane.call(p.daemon.ctx, func() {})
	if err := p.daemon.saveForSuccessor(); err != nil {
		return err
	}
	if err := p.daemon.stop(errHandOver); err != nil {
		p.log.Warn("the daemon did not hand over cleanly", "error", err)
	}
	p.daemon = nil
	err := takeOver()
	if err != nil {
		p.failure = p.begin(ctx, p.config, errHandOver)
	}
	return err
}

// answer serves the command line. A daemon that it starts lives by ctx, not by the request.
func (p *process) answer(ctx, request context.Context, r api.Request) (result any, err error) {
	var unheard error
	switch r.Command {
	case "reload":
		unheard = p.call(request, func() { p.reloading(func() { result, err = p.reload(ctx) }) })
	case "restart":
		unheard = p.call(request, func() { p.reloading(func() { err = p.restart(ctx) }) })
	default:
		for again := true; again; {
			result, again, err = p.askDaemon(request, r)
		}
	}
	return result, errors.Join(unheard, err)
}

// askDaemon reports whether the daemon handed over meanwhile, so that the next must be asked.
func (p *process) askDaemon(ctx context.Context, r api.Request) (result any, again bool, err error) {
	var d *daemon
	var configError string
	if err := p.call(ctx, func() {
		d, configError = p.daemon, p.configError
		d.answers.Add(1)
	}); err != nil {
		return nil, false, err
	}
	defer d.answers.Done()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(d.ctx, cancel)()
	result, err = d.answer(ctx, r)
	if status, ok := result.(api.Status); ok {
		status.UptimeSeconds, status.ConfigError = int64(time.Since(p.started).Seconds()), configError
		result = status
	}
	return result, err != nil && handingOver(d.ctx), err
}
