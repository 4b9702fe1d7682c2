package openflow

import (
	"encoding/hex"
	"net/netip"
	"reflect"
	"testing"

	"meshflow/internal/testenv"
)

func meshExamples() []MeshMessage {
	addrs := []netip.Addr{netip.MustParseAddr("10.0.0.1"), netip.MustParseAddr("2001:db8::1")}
	networks := []netip.Prefix{netip.MustParsePrefix("192.168.5.0/24")}
	load := InterfaceLoad{"wlan0", 1, 2, 3}
	interfaces := []MeshInterface{{"wlan0", InterfaceRadio, 54000, addrs}}
	edges := []MeshEdge{{addrs[1], 2048}}
	uplinks := []MeshUplink{{addrs[0], true, false, 1, 2, 3, 4, 5}}
	joined := []JoinedGroup{{addrs[0], true}}
	deliveries := []Delivery{{addrs[0], addrs[1], addrs, addrs[:1]}}
	branches := []MeshBranch{{addrs[0], true, []uint16{1001, 1002}}}
	return []MeshMessage{
		&MeshSubscribe{Reports: ReportRouter | ReportAlarms},
		&MeshRouter{Name: "roof", ControllerOnly: true, Addresses: addrs, Networks: networks, Interfaces: interfaces},
		&MeshNeighbors{Links: []MeshLink{{addrs[0], 1001, 1024, 1, 2, 3, 4, 5, false, true, true}}},
		&MeshLinkState{More: true, Nodes: []MeshNode{{addrs[0], "roof", addrs, networks, edges}, {Address: addrs[1]}}},
		&MeshLoadRequest{},
		&MeshLoad{Interfaces: []InterfaceLoad{load}},
		&MeshLoadThreshold{Percent: 80, QueuePackets: 50},
		&MeshLoadAlarm{Over: true, InterfaceLoad: load},
		&MeshHoldOff{Reports: ReportAlarms, Milliseconds: 5000},
		&MeshLinkError{Neighbor: addrs[0], Port: 1001},
		&MeshPathRequest{Destination: addrs[1]},
		&MeshPathResponse{Destination: addrs[1], Reason: "fewest hops", Hops: addrs},
		&MeshPathUpdate{Reset: true, Routes: []MeshRoute{{networks[0], addrs[0]}, {Prefix: networks[0]}}},
		&MeshRateWatch{ChangePercent: 20, ChangeBytes: 1000, Cookies: []uint64{7}},
		&MeshRates{Rates: []MeshRate{{1001, 0, 125000}}},
		&MeshTraffic{RestKbps: 1, Gateways: addrs, Uplinks: uplinks, Talkers: []MeshTalker{{addrs[0], addrs[0], true, false, 64}}},
		&MeshGatewayRules{Gateways: addrs, Rules: []GatewayRule{{networks[0], networks[0], true, 1025, []GatewayShare{{addrs[0], 3}}}}},
		&MeshStandby{Rank: 1},
		&MeshMaster{Present: true, Generation: 7},
		&MeshMulticast{HasClients: true, Room: 9, Branches: branches, Joined: joined, Sent: []SentGroup{{addrs[0], 2, 800, addrs[1]}}},
		&MeshMulticastPlan{Rules: []GroupRule{{networks[0], 2000}}, Branches: branches, Deliveries: deliveries},
		&MeshDatapath{Problem: "--hook off"},
		&MeshNextHops{Reset: true, Routers: []MeshNextHop{{To: addrs[0], Via: addrs}}},
	}
}

func TestMeshMessagesReadBackAndAreNumberedInOrder(t *testing.T) {
	for i, want := range meshExamples() {
		frame, err := Append(nil, 1, want)
		testenv.Check(t, err)
		if _, got, err := Decode(frame); err != nil || !reflect.DeepEqual(got, want) || int(frame[15]) != i+1 {
			t.Errorf("%+v is %x, and reads as %+v, %v", want, frame, got, err)
		}
	}
}

func TestAPathUpdateIsLaidOutAsDocumented(t *testing.T) {
	frame, _ := Append(nil, 1, meshExamples()[meshPathUpdate-1])
	if got := hex.EncodeToString(frame); got != "0404002300000001"+"00026d660000000d"+"01"+"04c0a8050018"+"040a000001"+"04c0a8050018"+"00" {
		t.Error(got)
	}
	frame[22] = 33
	if _, _, err := Decode(frame); err == nil {
		t.Error("a /33 passes")
	}
}
