package topology

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"math"
	"strings"

	"meshflow/internal/textfile"
)

const (
	maxFileSize  = 64 << 20
	unusableCost = 4096
)

// An id is a string by the standard, but some tools write numbers.
type id string

func (i *id) UnmarshalJSON(text []byte) error {
	s := string(text)
	if text[0] == '"' {
		if err := json.Unmarshal(text, &s); err != nil {
			return err
		}
	}
	*i = id(strings.TrimSpace(s))
	return nil
}

type networkGraph struct {
	Nodes []struct{ ID id }
	Links []struct {
		Source, Target id
		Cost           json.Number
		Properties     struct {
			SourceQuality *float64 `json:"source_quality"`
			TargetQuality *float64 `json:"target_quality"`
		}
	}
}

// readNetJSON takes costs as ETX. Of a link listed twice, the cheaper counts.
func readNetJSON(path string) (*Graph, error) {
	text, err := textfile.Read(path, maxFileSize)
	if err != nil {
		return nil, err
	}
	var file networkGraph
	if err := json.Unmarshal(text, &file); err != nil {
		if syntax, ok := errors.AsType[*json.SyntaxError](err); ok {
			path += fmt.Sprint(":", 1+bytes.Count(text[:syntax.Offset], []byte("\n")))
		}
		return nil, fmt.Errorf("%s: not NetJSON: %w", path, err)
	}
	if len(file.Nodes) == 0 || len(file.Nodes) > MaxNodes {
		return nil, fmt.Errorf("%s has %d nodes; a NetworkGraph for the lab has 1 to %d", path, len(file.Nodes), MaxNodes)
	}
	g, index := new(Graph), map[id]int{}
	for _, n := range file.Nodes {
		if _, twice := index[n.ID]; twice || n.ID == "" {
			return nil, fmt.Errorf("%s: node %d has the id %q, which is empty or taken", path, len(g.Names)+1, n.ID)
		}
		index[n.ID], g.Names = len(g.Names), append(g.Names, string(n.ID))
	}
	listed := map[[2]int]int{}
	for i, l := range file.Links {
		a, knownA := index[l.Source]
		b, knownB := index[l.Target]
		if !knownA || !knownB {
			return nil, fmt.Errorf("%s: link %d joins %q and %q, which are not both among the nodes", path, i+1, l.Source, l.Target)
		}
		cost, _ := l.Cost.Float64() // a link without one is perfect
		link := Link{a, b, 1 / math.Sqrt(max(cost, 1)), 1 / math.Sqrt(max(cost, 1))}
		if p := l.Properties; p.SourceQuality != nil && p.TargetQuality != nil {
			link.AtoB, link.BtoA = min(max(*p.SourceQuality, 0), 1), min(max(*p.TargetQuality, 0), 1)
		}
		pair := [2]int{min(a, b), max(a, b)}
		if at, twice := listed[pair]; a == b || cost >= unusableCost {
			continue
		} else if !twice {
			listed[pair], g.Links = len(g.Links), append(g.Links, link)
		} else if old := g.Links[at]; link.AtoB*link.BtoA > old.AtoB*old.BtoA {
			g.Links[at] = link
		}
	}
	return g, nil
}
