package multicast

import (
	"net/netip"
	"testing"
	"time"

	"meshflow/controller/internal/meshtest"
	"meshflow/controller/internal/record"
	"meshflow/controller/internal/settings"
	of "meshflow/openflow"
)

func TestAnotherControllerUsesTheTreeInTheRecord(t *testing.T) {
	var published *record.Router
	for _, remote := range []bool{false, true} {
		m, set := meshtest.New(false, [3]int{1, 2, 1}), settings.NewSet()
		set.Put(settings.MulticastRule{ID: "a", Groups: netip.MustParsePrefix("239.0.0.0/8"), BitsPerSecond: 1e6, Mode: settings.ModeTree})
		sender, receiver := m.Connect(1).Router, m.Connect(2).Router
		sender.Remote, sender.Published = remote, published
		m.Report(sender, &of.MeshMulticast{Room: 1, Sent: []of.SentGroup{{Group: groupAt(1)}}})
		m.Report(receiver, &of.MeshMulticast{Room: 1, HasClients: true, Joined: []of.JoinedGroup{{Group: groupAt(1)}}})
		p, start := NewPlanner(m.Mesh, set), time.Unix(1, 0)
		p.Plan(start)
		got := p.Plan(start.Add(holdDown))[receiver]
		if len(got.Rules) != 1 || len(got.Branches) != 1 || !got.Branches[0].Delivers {
			t.Fatalf("remote %v: the receiver is told %+v", remote, got)
		}
		if remote && got.Branches[0].Tree != published.Trees[0].ID {
			t.Errorf("it is told %+v, where the record has %+v", got, published.Trees)
		}
		published = new(record.Router)
		p.Publish(sender, published)
	}
}
