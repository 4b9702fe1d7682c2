package bpf

import (
	"net/netip"
	"testing"
	"time"

	"github.com/cilium/ebpf"

	"meshflow/flowtable"
	"meshflow/internal/netns"
	"meshflow/internal/ofsyntax"
	"meshflow/internal/testenv"
	of "meshflow/openflow"
)

const (
	loopback = 1 // where BPF_PROG_TEST_RUN says that packets arrive
	testSeed = 7
)

var ownMAC = [6]byte{2, 0, 0, 0, 0, 1}

func peerMAC(port uint32) [6]byte { return [6]byte{2, 0, 0, 0, 9, byte(port)} }

// A fixture runs packets through the datapath without attaching it anywhere.
type fixture struct {
	testing.TB
	*Datapath
	ns       *netns.Namespace
	pipeline *flowtable.Pipeline
	ports    []flowtable.Port
	hook     Hook
	copies   []*netns.Tap // to ports, and to the kernel
	outputs  []flowtable.Output
	slow     int
}

// newFixture makes switch ports 1 to 3 and neighbour ports 1001 to 1003. The last
// of each is down, and 1002 has a small MTU. Packets arrive on arrivalPort's interface.
func newFixture(t testing.TB, hook Hook, arrivalPort uint32, maxFlows int) *fixture {
	r := &fixture{TB: t, ns: testenv.QuietNamespace(t), hook: hook}
	wire, far := &netns.End{In: r.ns, Name: "wire", MTU: 2000}, &netns.End{In: r.ns, Name: "far", MTU: 2000}
	testenv.Check(t, netns.Connect(wire, far))
	r.copies = []*netns.Tap{testenv.Tap(t, r.ns, far.Index, false), testenv.Tap(t, r.ns, loopback, false)}

	var err error
	r.Datapath, err = Load(Options{MaxFlows: maxFlows, Seed: testSeed})
	testenv.Check(t, err)
	t.Cleanup(func() { testenv.Check(t, r.Close()) })
	testenv.Check(t, r.loadHook("xdp", "xdp_ingress", "tc_ingress"))
	for _, i := range []Interface{{Index: loopback, MAC: ownMAC, Port: arrivalPort, Hook: hook}, {Index: wire.Index, Port: 2, Hook: hook}} {
		testenv.Check(t, r.register(&attachment{Interface: i, hooks: openHooks("", i.Index)}))
	}

	for _, n := range []uint32{1, 2, 3, 1001, 1002, 1003} {
		port := flowtable.Port{Number: n, Ifindex: wire.Index, MAC: ownMAC, PeerMAC: peerMAC(n), MTU: 1500, Up: n%1000 != 3}
		switch n {
		case 1001:
			port.Ifindex = loopback
		case 1002:
			port.MTU = 1000
		}
		r.ports = append(r.ports, port)
	}
	r.pipeline = r.newPipeline(r.Datapath, maxFlows)
	return r
}

func (r *fixture) newPipeline(d flowtable.Datapath, maxFlows int) *flowtable.Pipeline {
	p := flowtable.New(d, maxFlows, testSeed, time.Now())
	p.SetPorts(r.ports, time.Now())
	p.SetBypass(flowtable.Bypass{
		Local:       []netip.Addr{netip.MustParseAddr("10.2.0.4"), netip.MustParseAddr("fd00::4")},
		Controllers: []netip.AddrPort{netip.MustParseAddrPort("10.1.0.2:6653"), netip.MustParseAddrPort("[2001:db8::2]:6653")},
	})
	r.commit(p)
	return p
}

func (r *fixture) commit(p *flowtable.Pipeline) {
	_, err := p.Commit(time.Now())
	testenv.Check(r, err)
}

func (r *fixture) flow(text string) *of.FlowMod {
	m, err := ofsyntax.ParseFlow(text)
	testenv.Check(r, err)
	return m
}

func (r *fixture) add(flows ...string) {
	for _, text := range flows {
		testenv.Check(r, r.pipeline.FlowMod(r.flow(text), flowtable.Operator, time.Now()))
	}
	r.commit(r.pipeline)
}

func (r *fixture) craft(text string) []byte {
	m, ttl, err := ofsyntax.ParsePacket(text)
	testenv.Check(r, err)
	p, err := flowtable.ComposePacket(m, ttl)
	testenv.Check(r, err)
	return p.Frame
}

func (r *fixture) SlowPacket(p flowtable.Packet) {
	r.slow++
	r.outputs = append(r.outputs, r.pipeline.Process(p, time.Now())...)
}

func (r *fixture) PacketIn(_ uint32, out flowtable.Output, cause flowtable.CounterID) {
	r.pipeline.Cause(&out, cause)
	r.outputs = append(r.outputs, out)
}

const (
	xdpPass, xdpTX, xdpRedirect = 2, 3, 4
	tcPass, tcRedirect          = ^uint32(0), 7
)

// run returns what became of a packet. Frames sent to a port have port 0: the port counters tell which.
func (r *fixture) run(p flowtable.Packet) []flowtable.Output {
	r.outputs = nil
	program, slow := "tc_ingress", r.slow
	if p.InPort == of.PortLocal {
		program = "tc_egress"
	} else if r.hook == HookXDP {
		verdict, out := r.once("xdp_ingress", p)
		if handedOver := verdict == xdpPass && string(out[12:16]) == "\x88\xa8\xef\xff"; !handedOver {
			r.collect(verdict == xdpPass, verdict == xdpTX || verdict == xdpRedirect, out)
			return r.outputs
		}
	}
	verdict, frame := r.once(program, p)
	r.collect(false, false, nil)
	if r.slow == slow {
		r.collect(verdict == tcPass, verdict == tcRedirect, frame)
	}
	return r.outputs
}

func (r *fixture) once(program string, p flowtable.Packet) (verdict uint32, frame []byte) {
	options := ebpf.RunOptions{Data: p.Frame, DataOut: make([]byte, len(p.Frame)+256)}
	if program == "tc_egress" && !p.Own {
		options.Context = [10]uint32{9: 77} // skb->ingress_ifindex: some interface outside the mesh
	}
	testenv.Check(r, r.ns.Do(func() (err error) {
		verdict, err = r.loaded[program].Run(&options)
		return err
	}))
	return verdict, options.DataOut
}

func (r *fixture) collect(passed, sent bool, frame []byte) {
	for r.io.ring.AvailableBytes() > 0 {
		record, err := r.io.ring.Read()
		testenv.Check(r, err)
		r.dispatch(record.RawSample, r)
	}
	for _, tap := range r.copies {
		for _, frame := range tap.Drain() {
			r.outputs = append(r.outputs, flowtable.Output{Frame: frame})
		}
	}
	if passed {
		r.outputs = append(r.outputs, flowtable.Output{Port: of.PortNormal, Frame: frame})
	} else if sent {
		r.outputs = append(r.outputs, flowtable.Output{Frame: frame})
	}
}
