package radio

import (
	"math"
	"slices"
	"testing"
	"time"
)

const frameSize, kbps = 1200, 6000

// alone is how many frames a second one pair carries.
var alone = 1 / Airtime(frameSize, kbps).Seconds()

func row(xs ...float64) Field {
	f := Field{Range: 100, Kbps: kbps}
	for _, x := range xs {
		f.Places = append(f.Places, Point{X: x})
	}
	return f
}

// saturate offers each path more than it can carry, and returns what arrives as a share of alone.
func saturate(links [][]Link, paths ...[]int) []float64 {
	const period = 10 * time.Second
	var now time.Duration
	var arrivals [][2]int // station and path
	c := NewChannel(len(links), 1, func(station int, data []byte) { arrivals = append(arrivals, [2]int{station, int(data[0])}) })
	c.SetLinks(links)
	send := func(path, hop int) {
		data := make([]byte, frameSize)
		data[0] = byte(path)
		c.Send(now, paths[path][hop], Frame{To: paths[path][hop+1], Flow: uint64(path), Data: data})
	}
	shares := make([]float64, len(paths))
	for ; now < period; now += 500 * time.Microsecond {
		for path := range paths {
			send(path, 0)
		}
		for ; len(arrivals) > 0; arrivals = arrivals[1:] {
			station, path := arrivals[0][0], arrivals[0][1]
			if hop := slices.Index(paths[path], station); hop+1 < len(paths[path]) {
				send(path, hop)
			} else {
				shares[path] += 1 / period.Seconds() / alone
			}
		}
	}
	return shares
}

func TestRatesAgreeWithArithmetic(t *testing.T) {
	lossy := [][]Link{{{To: 1, Kbps: kbps, Delivery: 0.8}}, {{To: 0, Kbps: kbps, Delivery: 0.8}}}
	slow := row(0, 10, 20, 30).Links()
	slow[2][2].Kbps = kbps / 4
	turn := 1 / (1 + Airtime(frameSize, kbps/4).Seconds()*alone)
	for name, c := range map[string]struct{ got, want []float64 }{
		"distant pairs keep their rate":        {saturate(row(0, 50, 500, 550).Links(), []int{0, 1}, []int{2, 3}), []float64{1, 1}},
		"near pairs share it":                  {saturate(row(0, 20, 40, 60).Links(), []int{0, 1}, []int{2, 3}), []float64{0.5, 0.5}},
		"hidden senders share their receiver":  {saturate(row(0, 70, 140).Links(), []int{0, 1}, []int{2, 1}), []float64{0.5, 0.5}},
		"a relay halves it":                    {saturate(row(0, 70, 140).Links(), []int{0, 1, 2}), []float64{0.5}},
		"a lossy link divides it by its ETX":   {saturate(lossy, []int{0, 1}), []float64{0.64}},
		"a slow pair holds up a fast one":      {saturate(slow, []int{0, 1}, []int{2, 3}), []float64{turn, turn}},
		"a receiver out of range gets nothing": {saturate(row(0, 50, 101).Links(), []int{0, 2}), []float64{0}},
	} {
		if !slices.EqualFunc(c.got, c.want, func(a, b float64) bool { return math.Abs(a-b) < 0.02 }) {
			t.Errorf("%s: got %.3f, want %.3f", name, c.got, c.want)
		}
	}
}

func TestAPairBetweenTwoBusyOnesIsNotStarved(t *testing.T) {
	links := row(-70, 0, 70, 80, 140, 210).Links()
	links[4][len(links[4])-1].Kbps = 0.77 * kbps // so that the outer two seldom pause together
	if shares := saturate(links, []int{1, 0}, []int{2, 3}, []int{4, 5}); shares[1] < 0.05 || shares[0] < 0.5 {
		t.Errorf("%.3f", shares)
	}
}

func TestASparseFlowPassesAFullQueueAndArrivesAfterTheDelay(t *testing.T) {
	f, arrived := row(0, 50, 70), map[int]int{}
	f.Delay = 30 * time.Millisecond
	c := NewChannel(3, 1, func(station int, data []byte) {
		if len(data) == 1 {
			arrived[station]++
		}
	})
	c.Fair = true
	c.SetLinks(f.Links())
	for range 2 * QueueLimit {
		c.Send(0, 0, Frame{To: 1, Data: make([]byte, frameSize)})
	}
	c.Send(0, 0, Frame{To: Broadcast, Flow: 1, Data: []byte{1}})
	due := 2*Airtime(frameSize, kbps) + Airtime(1, kbps) + f.Delay
	c.Advance(due - 1)
	if len(arrived) > 0 || c.Dropped != QueueLimit {
		t.Errorf("early: %v; %d dropped", arrived, c.Dropped)
	}
	c.Advance(due)
	if arrived[1] != 1 || arrived[2] != 1 {
		t.Errorf("arrived: %v", arrived)
	}
}

func TestWalkersKeepTheirSpeedAndStayOnTheField(t *testing.T) {
	start := Field{Range: 100}
	start.Scatter(30, 6, 1)
	walk, last, covered := Walk{Walkers: []int{3}, Speed: 10, Leg: 5 * time.Second, Seed: 1}, start, 0.0
	for second := range 300 {
		now := walk.After(start, time.Duration(second+1)*time.Second)
		p := now.Places[3]
		step := p.Distance(last.Places[3])
		if step > 10.001 || min(p.X, p.Y) < 0 || max(p.X, p.Y) > start.Side || now.Places[4] != start.Places[4] {
			t.Fatalf("after %d s it has moved by %.1f m to %v", second+1, step, p)
		}
		last, covered = now, covered+step
	}
	if covered < 2900 {
		t.Errorf("it has covered %.0f m", covered)
	}
}

func TestAFIFODropsAControlFrameThatFindsItFull(t *testing.T) {
	var arrived []int
	c := NewChannel(2, 1, func(_ int, data []byte) { arrived = append(arrived, len(data)) })
	c.SetLinks(row(0, 50).Links())
	for size := range QueueLimit + 2 {
		c.Send(0, 0, Frame{To: 1, Flow: uint64(size % 3), Urgent: size >= QueueLimit, Data: make([]byte, size+1)})
	}
	c.Advance(time.Second)
	if len(arrived) != QueueLimit+1 || !slices.IsSorted(arrived) || slices.Max(arrived) != QueueLimit+1 {
		t.Errorf("arrived: %v", arrived)
	}
}

func TestRandomWaypointsKeepTheirSpeedAndStayOnTheField(t *testing.T) {
	w, covered := NewWaypoints(Field{Side: 100}, 1, 1), 0.0
	for range 1000 {
		last := w.Places[0]
		w.Advance(1)
		p := w.Places[0]
		if p.Distance(last) > 1.001 || min(p.X, p.Y) < 0 || max(p.X, p.Y) > w.Side {
			t.Fatalf("it has moved from %v to %v", last, p)
		}
		covered += p.Distance(last)
	}
	if covered < 980 {
		t.Errorf("it has covered %.0f m", covered)
	}
}
