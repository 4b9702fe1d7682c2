package ctrlclient

import (
	"bytes"
	"math/rand/v2"
	"net"
	"testing"
	"time"

	"meshflow/flowtable"
	"meshflow/internal/ofsyntax"
	"meshflow/internal/testenv"
	"meshflow/internal/testenv/random"
	of "meshflow/openflow"
)

// A recorder is a peer that keeps what it is sent.
type recorder struct {
	net.Conn
	got bytes.Buffer
}

func (r *recorder) Write(b []byte) (int, error)    { return r.got.Write(b) }
func (*recorder) SetWriteDeadline(time.Time) error { return nil }
func (*recorder) RemoteAddr() net.Addr             { return &net.TCPAddr{} }

func seedSession(f *testing.F, source *random.Source) (stream []byte) {
	group, err := ofsyntax.ParseGroup(source.Group(1))
	testenv.Check(f, err)
	messages := []of.Message{group, &of.MeterMod{Meter: of.Meter{MeterID: 1, Bands: []of.Band{{Type: of.BandDSCPRemark, Rate: 1}}}}}
	const tableMiss = "priority=0,hard_timeout=1 actions=meter:1,push_mpls:0x8847,copy_ttl_in,pop_mpls:0x86dd,CONTROLLER"
	for _, text := range []string{source.Flow(), source.Flow(), tableMiss} {
		flow, err := ofsyntax.ParseFlow(text)
		testenv.Check(f, err)
		frame, _ := of.Append(nil, 0, flow)
		messages = append(messages, flow, &of.BundleAdd{Frame: frame})
	}
	packet := source.Packet(source.MAC(), source.MAC())[:54]
	for _, m := range append(messages,
		&of.BundleControl{Type: of.BundleCommit},
		&of.PacketOut{BufferID: of.NoBuffer, InPort: 1, Actions: []of.Action{of.Output(of.PortTable)}, Data: packet},
		&of.MultipartRequest{Type: of.MultipartType(source.IntN(14)), FlowFilter: of.AllFlows()},
		role(of.RoleMaster, 1),
		&of.PortMod{PortNo: 1},
	) {
		stream, _ = of.Append(stream, 0, m)
	}
	return stream
}

// FuzzMessages plays a stream of messages to the handler. The switch must keep
// answering, send only messages that decode, and be able to remove all that the stream added.
func FuzzMessages(f *testing.F) {
	source := &random.Source{Rand: rand.New(rand.NewPCG(1, 1)), Ports: []uint32{1, 2, 1001}, Tables: 3, Groups: 1}
	for range 20 {
		f.Add(seedSession(f, source))
	}
	f.Fuzz(func(t *testing.T, stream []byte) {
		s, peer := newSwitch(Config{MaxFlows: 8}), new(recorder)
		c := s.newConn(peer, flowtable.Controller)
		c.close = func(error) {}
		s.conns = []*conn{c}
		for in := bytes.NewReader(stream); ; {
			frame, err := of.ReadFrame(in, nil)
			if err != nil {
				break
			}
			testenv.Check(t, c.receive(frame))
		}
		s.Change(func(p *flowtable.Pipeline) {
			p.Expire(time.Now().Add(time.Minute))
			p.Forget()
			flows, _ := p.Len()
			if groups, _ := p.Groups(of.GroupAll, time.Now()); flows+len(groups) != 0 {
				t.Errorf("%d flows and %d groups outlive their controller", flows, len(groups))
			}
		})
		testenv.Check(t, c.handle(1, &of.BarrierRequest{}))
		testenv.Check(t, c.flush())
		var last of.Header
		for peer.got.Len() > 0 {
			frame, err := of.ReadFrame(&peer.got, nil)
			testenv.Check(t, err)
			last, _, err = of.Decode(frame)
			testenv.Check(t, err)
		}
		if last.Type != of.TypeBarrierReply {
			t.Errorf("the last message is %+v", last)
		}
	})
}
