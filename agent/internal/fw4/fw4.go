// Package fw4 keeps OpenWrt's firewall open for the mesh. It writes the two files that the package's
// own includes in /usr/share/nftables.d name, and has fw4 reload when they change.
package fw4

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"meshflow/agent/internal/actor"
	"meshflow/agent/internal/api"
	"meshflow/agent/internal/config"
	"meshflow/agent/internal/interfaces"
	"meshflow/agent/internal/uplink"
)

const (
	// statePath is where fw4 describes its zones. It is missing while fw4 is stopped or reloads.
	statePath     = "/var/run/fw4.state"
	checkInterval = 3 * time.Second
	reloadTimeout = time.Minute
)

// Inputs are what an Opener takes from other services.
type Inputs struct {
	Interfaces actor.Mailbox[interfaces.Table]
	Uplinks    actor.Mailbox[uplink.States]
	Done       <-chan struct{} // the protocols have stopped, and the mesh has routed around the router
}

// An Opener follows the mesh interfaces and the firewall's zones.
type Opener struct {
	in     Inputs
	config *config.Config
	log    *slog.Logger

	zoned       []string // devices and patterns
	zonesReadAt time.Time
	unloaded    bool // fw4 has yet to read the files
}

// New does nothing yet.
func New(c *config.Config, log *slog.Logger, in Inputs) *Opener {
	return &Opener{in: in, config: c, log: log}
}

// Run outlasts ctx until the protocols have stopped. Then it closes the firewall, unless another daemon will take over.
func (o *Opener) Run(ctx context.Context) {
	if !o.config.FW4 {
		return
	}
	table, uplinks := <-o.in.Interfaces, <-o.in.Uplinks
	check := time.Tick(checkInterval)
	for {
		o.readZones()
		wanted := needs{mesh: table.Mesh, zoned: o.zoned, multicast: len(o.config.Multicast) > 0, gateway: len(uplinks) > 0}
		wanted.babel = slices.DeleteFunc(slices.Clone(table.Mesh), func(device string) bool { return !table.Babel[device] })
		o.write(wanted.input(), wanted.forward())
		select {
		case table = <-o.in.Interfaces:
		case uplinks = <-o.in.Uplinks:
		case <-check:
		case <-o.in.Done:
			if !actor.HandingOver(ctx) {
				o.write("", "")
			}
			return
		}
	}
}

func (o *Opener) readZones() {
	info, err := os.Stat(statePath)
	if err != nil || info.ModTime().Equal(o.zonesReadAt) {
		return
	}
	var state struct {
		Zones []struct {
			Rules []struct {
				Devices []string `json:"devices_pos"`
			} `json:"match_rules"`
		}
	}
	text, err := os.ReadFile(statePath)
	if errors.Join(err, json.Unmarshal(text, &state)) != nil { // fw4 is writing it
		return
	}
	o.zoned, o.zonesReadAt = nil, info.ModTime()
	for _, zone := range state.Zones {
		for _, rule := range zone.Rules {
			for _, device := range rule.Devices {
				o.zoned = append(o.zoned, strings.Replace(device, "+", "*", 1))
			}
		}
	}
}

func (o *Opener) write(input, forward string) {
	err := errors.Join(o.writeChain("input", input), o.writeChain("forward", forward))
	if _, stopped := os.Stat(statePath); o.unloaded && stopped == nil {
		err = errors.Join(err, o.reload())
	}
	if err != nil {
		o.log.Error("cannot open the firewall for the mesh; trying on", "error", err)
	}
}

// writeChain replaces a file in one step, since half a rule would keep fw4 from loading any.
func (o *Opener) writeChain(chain, rules string) error {
	path := filepath.Join(api.RunDir, chain+".nft")
	if old, _ := os.ReadFile(path); string(old) == rules { // a missing file has no rules
		return nil
	}
	if err := os.WriteFile(path+".new", []byte(rules), 0o644); err != nil {
		return err
	}
	o.unloaded = true
	return os.Rename(path+".new", path)
}

func (o *Opener) reload() error {
	ctx, cancel := context.WithTimeout(context.Background(), reloadTimeout)
	defer cancel()
	reload := exec.CommandContext(ctx, "fw4", "-q", "reload")
	reload.WaitDelay = time.Second // the operator's include scripts may leave something running
	if out, err := reload.CombinedOutput(); err != nil && !errors.Is(err, exec.ErrWaitDelay) {
		return fmt.Errorf("fw4 reload: %w: %.200s", err, out)
	}
	o.unloaded = false
	return nil
}
