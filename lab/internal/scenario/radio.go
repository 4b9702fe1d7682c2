package scenario

import (
	"context"
	"fmt"
	"math"
	"strings"
	"time"

	"meshflow/lab/internal/load"
	"meshflow/lab/internal/mesh"
)

// radioCheck offers more than the air can carry, and compares what arrives with what airtime allows.
func radioCheck(ctx context.Context, r *Run) error {
	const kbps, tolerance = 12000, 0.05
	for _, c := range []struct {
		name, links, flows string
		share              float64
	}{
		{"distant_pairs", "A-B C-D", "A-B C-D", 1},
		{"near_pairs", "A-B C-D A-C A-D B-C B-D", "A-B C-D", 0.5},
		{"relay", "A-B B-C", "A-C", 0.5},
	} {
		if err := (radioLayout{links: c.links, kbps: kbps}).run(ctx, r.Seed, r.fairQueues(), func(t *trial) error {
			var flows []load.Flow
			for ends := range strings.FieldsSeq(c.flows) {
				flows = append(flows, load.Flow{From: t.router[ends[:1]].Self(), To: t.router[ends[2:]].Self(), Kbps: kbps})
			}
			steady, err := load.Start(flows...)
			if err != nil {
				return err
			}
			defer steady.Stop()
			if err := mesh.Pause(ctx, time.Second/2); err != nil { // queues take more than the air carries, until they are full
				return err
			}
			for i := range flows {
				stats, err := steady.Watch(ctx, 2*time.Second, i)
				if err != nil {
					return err
				}
				name := fmt.Sprintf("%s_share_%d", c.name, i+1)
				share := stats.Kbps / linkThroughput(kbps)
				r.figure(name, share)
				r.require(math.Abs(share/c.share-1) <= tolerance, "%s is %.2f, not %v", name, share, c.share)
			}
			return nil
		}); err != nil {
			return err
		}
	}
	r.summary = "distant pairs keep their rate, near pairs share it, and a relay halves it"
	return nil
}
