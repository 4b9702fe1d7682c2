package report

import (
	"fmt"
	"net/netip"
	"testing"
	"time"

	of "meshflow/openflow"
)

func talker(number int, kbps uint32) of.MeshTalker {
	return of.MeshTalker{Source: netip.AddrFrom4([4]byte{10, 0, 0, byte(number)}), Destination: netip.IPv4Unspecified(), Kbps: kbps}
}

func TestAPairIsReportedWhenItBeginsChangesAndEnds(t *testing.T) {
	var traffic Traffic
	var told []string
	for i, kbps := range []uint32{300, 1000, 1050, 950, 1000, 3000, 3000, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0} {
		sample := new(of.MeshTraffic)
		if kbps > 0 {
			sample.Talkers = append(sample.Talkers, talker(1, kbps))
		}
		for _, m := range traffic.Update(sample, time.Unix(0, 0).Add(time.Duration(i)*500*time.Millisecond)) {
			for _, pair := range m.(*of.MeshTraffic).Talkers {
				told = append(told, fmt.Sprint(pair.Kbps))
			}
		}
	}
	if len(told) < 3 || told[0] != "1000" || told[1] != "3000" || told[len(told)-1] != "0" {
		t.Error(told)
	}
}

func TestOnlyTheLargestPairsAreListed(t *testing.T) {
	var traffic Traffic
	sample := new(of.MeshTraffic)
	for number := range MaxTalkers + 2 {
		sample.Talkers = append(sample.Talkers, talker(number, uint32(100+number)))
	}
	traffic.Update(sample, time.Unix(1, 0))
	if m := traffic.Update(sample, time.Unix(2, 0))[0].(*of.MeshTraffic); len(m.Talkers) != MaxTalkers || m.RestKbps != 100+101 {
		t.Errorf("%d pairs, and %d kbit/s more", len(m.Talkers), m.RestKbps)
	}
}
