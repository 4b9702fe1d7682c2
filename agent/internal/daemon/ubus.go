package daemon

import (
	"context"
	"math"
	"strconv"
	"sync"

	"meshflow/agent/internal/api"
	"meshflow/agent/internal/ubus"
)

// serveUbus starts or stops the ubus object. It outlasts hand-overs, so that no hotplug script finds it missing.
func (p *process) serveUbus(ctx context.Context, wanted bool) {
	switch {
	case wanted && p.stopUbus == nil:
		var serving sync.WaitGroup
		ctx, cancel := context.WithCancel(ctx)
		serving.Go(func() { ubus.Serve(ctx, p.log, "meshflow", p.ubusMethods()) })
		p.stopUbus = func() {
			cancel()
			serving.Wait()
		}
	case !wanted && p.stopUbus != nil:
		p.stopUbus()
		p.stopUbus = nil
	}
}

func (p *process) ubusMethods() []ubus.Method {
	query := func(command string) ubus.Method {
		return ubus.Method{Name: command, Call: func(ctx context.Context, _ map[string]string) (any, error) {
			return p.ask(ctx, api.Request{Command: command})
		}}
	}
	// The arguments, answers and refusals are those of olsrd's object.
	change := func(method, command, answerKey string) ubus.Method {
		call := func(ctx context.Context, arguments map[string]string) (any, error) {
			asked := api.InterfaceChange{Name: arguments["ifname"], Force: true, CostFactor: costFactor(arguments["lqm"])}
			result, err := p.ask(ctx, api.NewRequest(command, asked))
			if err != nil {
				return nil, err
			}
			if !result.(api.InterfaceChanged).Changed {
				return nil, ubus.ErrDenied
			}
			return map[string]string{answerKey: asked.Name}, nil
		}
		return ubus.Method{Name: method, Arguments: []string{"ifname", "lqm"}, Call: call}
	}
	return []ubus.Method{
		query("status"), query("neighbors"), query("routes"),
		change("add_interface", "interface-add", "adding"), change("del_interface", "interface-remove", "deleting"),
	}
}

// costFactor turns olsrd's LinkQualityMult, which scales quality, into a factor for the cost. Like olsrd, it ignores 0 and nonsense.
func costFactor(multiplier string) float64 {
	const most = 100
	m, _ := strconv.ParseFloat(multiplier, 64)
	if m > 0 && m < 1 {
		return math.Min(1/m, most)
	}
	return 0
}
