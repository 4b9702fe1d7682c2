// Package netjson reads a NetJSON NetworkGraph as the tools of real meshes write it.
package netjson

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"math"
	"strings"
)

// Limits of a graph.
const (
	MaxSize  = 64 << 20
	MaxNodes = 10000
)

const unusableCost = 4096

// A Link joins two nodes, by their index, and delivers some share of broadcast frames each way.
type Link struct {
	A, B       int
	AtoB, BtoA float64
}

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

// Parse takes costs as ETX. Of a link listed twice, the cheaper counts. Errors begin with the source.
func Parse(source string, text []byte) (names []string, links []Link, _ error) {
	var file networkGraph
	if err := json.Unmarshal(text, &file); err != nil {
		if syntax, ok := errors.AsType[*json.SyntaxError](err); ok {
			source += fmt.Sprint(":", 1+bytes.Count(text[:syntax.Offset], []byte("\n")))
		}
		return nil, nil, fmt.Errorf("%s: not NetJSON: %w", source, err)
	}
	if len(file.Nodes) == 0 || len(file.Nodes) > MaxNodes {
		return nil, nil, fmt.Errorf("%s has %d nodes; a NetworkGraph needs 1 to %d", source, len(file.Nodes), MaxNodes)
	}
	index := map[id]int{}
	for _, n := range file.Nodes {
		if _, twice := index[n.ID]; twice || n.ID == "" {
			return nil, nil, fmt.Errorf("%s: node %d has the id %q, which is empty or taken", source, len(names)+1, n.ID)
		}
		index[n.ID] = len(names)
		names = append(names, string(n.ID))
	}
	listed := map[[2]int]int{}
	for i, l := range file.Links {
		a, knownA := index[l.Source]
		b, knownB := index[l.Target]
		if !knownA || !knownB {
			return nil, nil, fmt.Errorf("%s: link %d joins %q and %q, which are not both among the nodes", source, i+1, l.Source, l.Target)
		}
		cost, _ := l.Cost.Float64() // a link without one is perfect
		if a == b || cost >= unusableCost {
			continue
		}
		delivery := 1 / math.Sqrt(max(cost, 1))
		link := Link{a, b, delivery, delivery}
		if p := l.Properties; p.SourceQuality != nil && p.TargetQuality != nil {
			link.AtoB, link.BtoA = min(max(*p.SourceQuality, 0), 1), min(max(*p.TargetQuality, 0), 1)
		}
		pair := [2]int{min(a, b), max(a, b)}
		if at, twice := listed[pair]; !twice {
			listed[pair] = len(links)
			links = append(links, link)
		} else if old := links[at]; link.AtoB*link.BtoA > old.AtoB*old.BtoA {
			links[at] = link
		}
	}
	return names, links, nil
}

// Usable reports whether OLSR would route over the link.
func (l Link) Usable() bool { return min(l.AtoB, l.BtoA) >= 0.1 }
