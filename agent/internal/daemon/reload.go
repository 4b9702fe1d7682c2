package daemon

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"slices"
	"strings"

	"meshflow/agent/internal/api"
	"meshflow/agent/internal/config"
	"meshflow/internal/textfile"
)

// reload applies the settings as they are now, or keeps the old ones.
func (p *process) reload(ctx context.Context) (api.Reload, error) {
	outcome, err := p.applySettings(ctx)
	if err != nil {
		p.configError = err.Error()
		p.log.Error("cannot reload; the old settings stay", "error", err)
		return outcome, fmt.Errorf("the old settings stay: %w", err)
	}
	p.configError = ""
	p.log.Info("reloaded", "changed", outcome.Changed, "handed_over", outcome.HandedOver)
	return outcome, nil
}

func (p *process) applySettings(ctx context.Context) (outcome api.Reload, err error) {
	if err := p.source.Repeatable(); err != nil {
		return outcome, err
	}
	c, err := p.source.Read()
	if err != nil {
		return outcome, err
	}
	if err := errors.Join(Vet(c), p.vetClaims(c.Instance, c.Listeners)); err != nil {
		return outcome, err
	}
	p.handler.logConfigWarnings(c)
	outcome.Changed = p.config.Differences(c)
	if c.NeedsTLS() && p.config.NeedsTLS() && digestCredentials(c) != p.credentials {
		outcome.Changed = append(outcome.Changed, "the TLS files")
	}
	outcome.HandedOver = slices.ContainsFunc(outcome.Changed, func(name string) bool { return !changesLive(name) })
	if outcome.HandedOver {
		return outcome, p.handOver(ctx, func() error { return p.begin(ctx, c, errHandOver) })
	}
	if len(outcome.Changed) == 0 {
		return outcome, nil
	}
	if err := p.daemon.reconfigure(c); err != nil {
		return outcome, err
	}
	p.handler.configure(c)
	p.config = c
	return outcome, nil
}

// changesLive reports whether a running daemon can take a new value of a flag.
func changesLive(flag string) bool {
	switch section, _, _ := strings.Cut(flag, "-"); section {
	case "olsr":
		return flag != "olsr-family" && flag != "olsr-main-address" && flag != "olsr-interface"
	case "announce", "gateway", "log":
		return true
	}
	return flag == "link-probes"
}

func (d *daemon) reconfigure(c *config.Config) error {
	if err := d.mesh.reconfigure(d.ctx, c); err != nil {
		return err
	}
	return d.gateway.call(d.ctx, func() { d.gateway.configure(c) })
}

// A credentialsDigest changes with the TLS files, which are renewed under their old names.
type credentialsDigest [3][sha256.Size]byte

func digestCredentials(c *config.Config) (digest credentialsDigest) {
	if !c.NeedsTLS() {
		return digest
	}
	for i, path := range []string{c.TLS.Certificate, c.TLS.Key, c.TLS.CA} {
		text, _ := textfile.Read(path, 1<<20) // Vet reports a file that is needed and missing
		digest[i] = sha256.Sum256(text)
	}
	return digest
}
