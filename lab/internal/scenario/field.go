package scenario

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/netip"
	"slices"
	"sync"
	"time"

	"meshflow/lab/internal/load"
	"meshflow/lab/internal/mesh"
)

const (
	fieldTransferBytes = 256 << 10
	transferTimeout    = 10 * time.Second // for a transfer that has stalled
)

var familyNames = [2]string{"ipv4", "ipv6"}

// A fieldRun is the field scenario in progress.
type fieldRun struct {
	*Run
	*fieldMesh
	transfers int
}

// field makes clients use the Internet through a fieldMesh: on OLSR alone, with an idle controller, and pinned to each gateway.
func field(ctx context.Context, r *Run) error {
	return withMesh(ctx, fieldRadioLinks(), r.Hook, func(m *mesh.Mesh) error {
		f, err := buildFieldMesh(m)
		if err != nil {
			return err
		}
		f.server, err = load.Serve(f.internet)
		if err != nil {
			return err
		}
		defer f.server.Stop()
		f.server.Timeout = transferTimeout
		return (&fieldRun{Run: r, fieldMesh: f}).run(ctx)
	})
}

func (f *fieldRun) run(ctx context.Context) error {
	if err := f.startRouters(ctx); err != nil {
		return err
	}
	if err := checkHooks(f.Mesh, f.Hook); err != nil {
		return err
	}
	if err := f.checkPhase(ctx, "no_controller", nil); err != nil {
		return err
	}
	if err := f.startController(ctx); err != nil {
		return err
	}
	if err := f.checkPhase(ctx, "idle_controller", nil); err != nil {
		return err
	}
	// The relay's own packets, its ICMP errors among them, leave by one gateway. So one of these phases uses the other.
	for _, g := range f.gateways {
		if f.Hook == "off" {
			f.say("no client is pinned to %s: without a datapath there are no tunnels", g.name)
			continue
		}
		if err := f.pin(ctx, g); err != nil {
			return err
		}
		if err := f.checkPhase(ctx, "pinned_"+g.name, &g); err != nil {
			return err
		}
	}
	f.summarize("%d transfers arrived whole, nothing reached a LAN unasked, and an idle controller changed no path MTU", f.transfers)
	return nil
}

// checkPhase records the limits that are missed. An error means that it could not measure.
func (f *fieldRun) checkPhase(ctx context.Context, phase string, pinned *fieldGateway) error {
	downloads, err := f.transferAll(func(c *load.Connection, t *transfer) (err error) {
		t.seenAs, err = c.Get(fieldTransferBytes)
		return err
	})
	if err != nil {
		return err
	}
	f.requireWhole(phase, "download", downloads)
	for _, t := range downloads {
		if pinned != nil && t.client.announced && t.err == nil {
			f.require(slices.Contains(pinned.Outside, t.seenAs), "%s: the server sees %v as %v", phase, t, t.seenAs)
		}
	}

	uploads, err := f.transferAll(func(c *load.Connection, t *transfer) (err error) {
		if err := c.Put(fieldTransferBytes); err != nil {
			return err
		}
		t.pathMTU, err = c.PathMTU()
		return err
	})
	if err != nil {
		return err
	}
	f.requireWhole(phase, "upload", uploads)
	for _, t := range uploads {
		if t.err != nil {
			continue
		}
		f.figure(fmt.Sprintf("%s_path_mtu_%s_%s", phase, t.client.name, familyNames[t.family]), t.pathMTU)
		if pinned == nil { // a pinned client's tunnel lowers the path MTU
			f.require(t.pathMTU == t.client.pathMTU, "%s: the path MTU of %v is %d, not %d", phase, t, t.pathMTU, t.client.pathMTU)
		}
	}
	f.checkLANsAreClosed(ctx, phase)
	return ctx.Err()
}

// A transfer is one client's, in one address family.
type transfer struct {
	client  fieldClient
	family  int
	seenAs  netip.Addr
	pathMTU int
	err     error
}

func (t *transfer) String() string {
	return fmt.Sprintf("the %s client (%s)", t.client.name, familyNames[t.family])
}

// transferAll uses a new connection of each client in each family, all at once.
func (f *fieldRun) transferAll(use func(*load.Connection, *transfer) error) ([]*transfer, error) {
	// A host that remembers a path MTU would hide a lost ICMP error.
	errs := []error{f.internet.ForgetPathMTUs()}
	var transfers []*transfer
	for _, c := range f.clients {
		errs = append(errs, c.ForgetPathMTUs())
		transfers = append(transfers, &transfer{client: c, family: 0}, &transfer{client: c, family: 1})
	}
	if err := errors.Join(errs...); err != nil {
		return nil, err
	}
	var running sync.WaitGroup
	for _, t := range transfers {
		running.Go(func() {
			c, err := f.server.Dial(t.client.Host, f.internet.Addresses()[t.family])
			if err == nil {
				err = errors.Join(use(c, t), c.Close())
			}
			t.err = err
		})
	}
	running.Wait()
	return transfers, nil
}

func (f *fieldRun) requireWhole(phase, kind string, transfers []*transfer) {
	for _, t := range transfers {
		f.require(t.err == nil, "%s: the %s of %v failed: %v", phase, kind, t, t.err)
	}
	f.transfers += len(transfers)
	f.figure(fmt.Sprintf("%s_%ss_failed", phase, kind), countFunc(transfers, func(t *transfer) bool { return t.err != nil }))
}

// pin returns when new connections of the announced LANs take the gateway.
func (f *fieldRun) pin(ctx context.Context, g fieldGateway) error {
	for _, c := range f.clients {
		if !c.announced {
			continue
		}
		for family, network := range c.Subnets() {
			path := fmt.Sprintf("/api/v1/gateway-rules/%s-%s", c.name, familyNames[family])
			rule := map[string]any{"source": network, "action": "pin", "gateway": g.Addresses()[family]}
			if err := f.controllerNode().API(http.MethodPut, path, rule, nil); err != nil {
				return err
			}
			if err := f.Await(ctx, time.Minute, func() error { return f.leavesBy(c, family, g) }); err != nil {
				return err
			}
		}
	}
	return nil
}

func (f *fieldRun) leavesBy(client fieldClient, family int, g fieldGateway) error {
	c, err := f.server.Dial(client.Host, f.internet.Addresses()[family])
	if err != nil {
		return fmt.Errorf("the %s client cannot connect while pinned to %s: %w", client.name, g.name, err)
	}
	defer c.Close()
	seenAs, err := c.Get(1)
	return cmp.Or(err, expect(seenAs == g.Outside[family],
		"the %s client is pinned to %s, but the server sees %v", client.name, g.name, seenAs))
}
