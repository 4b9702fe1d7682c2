package radio

import (
	"math"
	"math/rand/v2"
	"slices"
	"time"
)

// A Point is a place, in metres.
type Point struct{ X, Y float64 }

// Distance returns the distance to q.
func (p Point) Distance(q Point) float64 { return math.Hypot(p.X-q.X, p.Y-q.Y) }

// A Field is stations on a square.
type Field struct {
	Places []Point
	Side   float64
	Range  float64
	Kbps   float64
	Delay  time.Duration
}

// A link is lossless up to this share of the range, and fades from there to its end.
const clearRange, deliveryAtRange = 0.8, 0.7

// Scatter places stations at random on a square so large that each is in range of about
// that many others. Each is in clear range of one before it, so the mesh is connected.
func (f *Field) Scatter(stations int, neighbors float64, seed uint64) {
	random := rand.New(rand.NewPCG(seed, 0))
	f.Side = f.Range * math.Sqrt(math.Pi*float64(stations)/neighbors)
	f.Places = nil
	for len(f.Places) < stations {
		p := Point{f.Side * random.Float64(), f.Side * random.Float64()}
		near := func(share float64) bool {
			return slices.ContainsFunc(f.Places, func(q Point) bool { return p.Distance(q) < share*f.Range })
		}
		// Without some distance between them, they would pile up around the first.
		if len(f.Places) == 0 || near(clearRange) && !near(1.2/math.Sqrt(neighbors)) {
			f.Places = append(f.Places, p)
		}
	}
}

// Links returns the links from each station.
func (f Field) Links() [][]Link {
	links := make([][]Link, len(f.Places))
	for a, p := range f.Places {
		for b, q := range f.Places {
			if share := p.Distance(q) / f.Range; a != b && share <= 1 {
				fading := max(0, share-clearRange) / (1 - clearRange)
				links[a] = append(links[a], Link{To: b, Kbps: f.Kbps, Delivery: 1 - fading*(1-deliveryAtRange), Delay: f.Delay})
			}
		}
	}
	return links
}

// A Walk is the random-walk mobility model: each walker goes straight for a while, turns anywhere, and bounces off the square's edges.
type Walk struct {
	Walkers []int
	Speed   float64 // metres a second
	Leg     time.Duration
	Seed    uint64
}

// After returns the field as the walk leaves it after some time.
func (w Walk) After(start Field, elapsed time.Duration) Field {
	f := start
	f.Places = slices.Clone(start.Places)
	bounce := func(x float64) float64 { return math.Abs(math.Remainder(x, 2*f.Side)) }
	for _, walker := range w.Walkers {
		random := rand.New(rand.NewPCG(w.Seed, uint64(walker)))
		p := f.Places[walker]
		for left := elapsed; left > 0; left -= w.Leg {
			sin, cos := math.Sincos(2 * math.Pi * random.Float64())
			length := w.Speed * min(left, w.Leg).Seconds()
			p = Point{p.X + length*cos, p.Y + length*sin}
		}
		f.Places[walker] = Point{bounce(p.X), bounce(p.Y)}
	}
	return f
}

// Waypoints is the random waypoint model: each station heads straight for a random place, and from there for the next.
type Waypoints struct {
	Field
	targets []Point
	random  *rand.Rand
}

// NewWaypoints puts stations at random places of a field.
func NewWaypoints(f Field, stations int, seed uint64) *Waypoints {
	w := &Waypoints{Field: f, random: rand.New(rand.NewPCG(seed, 0))}
	for range stations {
		w.Places = append(w.Places, w.anywhere())
		w.targets = append(w.targets, w.anywhere())
	}
	return w
}

func (w *Waypoints) anywhere() Point {
	return Point{w.Side * w.random.Float64(), w.Side * w.random.Float64()}
}

// Advance moves every station by some metres.
func (w *Waypoints) Advance(metres float64) {
	for i := range w.Places {
		p, target, left := &w.Places[i], &w.targets[i], metres
		for p.Distance(*target) <= left {
			left -= p.Distance(*target)
			*p, *target = *target, w.anywhere()
		}
		share := left / p.Distance(*target)
		*p = Point{p.X + share*(target.X-p.X), p.Y + share*(target.Y-p.Y)}
	}
}
