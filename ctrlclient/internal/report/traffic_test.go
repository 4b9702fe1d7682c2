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
	var reported []string
	for i, kbps := range []uint32{300, 1000, 1050, 950, 1000, 3000, 3000, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0} {
		sample := new(of.MeshTraffic)
		if kbps > 0 {
			sample.Talkers = append(sample.Talkers, talker(1, kbps))
		}
		for _, m := range traffic.Update(sample, time.Unix(0, 0).Add(time.Duration(i)*500*time.Millisecond)) {
			for _, pair := range m.(*of.MeshTraffic).Talkers {
				reported = append(reported, fmt.Sprint(pair.Kbps))
			}
		}
	}
	if len(reported) < 3 || reported[0] != "1000" || reported[1] != "3000" || reported[len(reported)-1] != "0" {
		t.Error(reported)
	}
}

func TestOnlyTheLargestPairsAreListed(t *testing.T) {
	var traffic Traffic
	sample := new(of.MeshTraffic)
	for number := range MaxTalkers + 2 {
		sample.Talkers = append(sample.Talkers, talker(number, uint32(100+number)))
	}
	update := func(second int64) *of.MeshTraffic {
		return traffic.Update(sample, time.Unix(second, 0))[0].(*of.MeshTraffic)
	}
	update(1)
	second, third := update(2), update(3)
	if len(second.Talkers) != MaxTalkers || third.RestKbps != 100+101 {
		t.Errorf("%+v", traffic.last)
	}
}

func TestABurstOfSmallPairsIsNotReported(t *testing.T) {
	var traffic Traffic
	quiet, burst := new(of.MeshTraffic), new(of.MeshTraffic)
	for number := range 100 {
		burst.Talkers = append(burst.Talkers, talker(number, 2))
	}
	for second, sample := range []*of.MeshTraffic{quiet, burst, quiet, quiet} {
		if messages := traffic.Update(sample, time.Unix(int64(1+second), 0)); second > 0 && len(messages) > 0 {
			t.Errorf("%+v", messages[0])
		}
	}
}
