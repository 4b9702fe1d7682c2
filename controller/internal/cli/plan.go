package cli

import (
	"encoding/json"
	"fmt"
	"io"
	"math"
	"net/http"
	"os"
	"strconv"
	"strings"
	"text/tabwriter"
	"unicode"

	"github.com/spf13/cobra"

	"meshflow/controller/internal/domain"
	"meshflow/internal/netjson"
	"meshflow/internal/textfile"
)

const maxControllers = 64

// A proposal is a placement of controllers, as --json prints it. Distances are in ETX.
type proposal struct {
	Controllers []site  `json:"controllers"`
	Worst       float64 `json:"worst_distance"`
	Routers     int     `json:"routers"`
	Unreached   int     `json:"unreached"` // routers outside the largest connected component
}

type site struct {
	Router  string  `json:"router"`
	Routers int     `json:"routers"`
	Worst   float64 `json:"worst_distance"`
}

func planCommand() *cobra.Command {
	var k int
	var address string
	var asJSON bool
	cmd := &cobra.Command{
		Use: "plan [FILE]", Short: "Propose where controllers should stand", Args: cobra.MaximumNArgs(1),
		Long: "Propose where controllers should stand, so that the farthest router is near to one.\n\n" +
			"The mesh is a NetJSON file, or else the running controller's. Beyond loopback, that needs its token in $MESHFLOW_TOKEN.",
		Example: "  meshflow-controller plan -k 3\n  meshflow-controller plan -k 5 mesh.json",
		RunE: func(cmd *cobra.Command, args []string) (err error) {
			if k < 1 || k > maxControllers {
				return fmt.Errorf("-k %d is not from 1 to %d", k, maxControllers)
			}
			var text []byte
			source := "the controller's mesh"
			if len(args) == 1 {
				source = args[0]
				text, err = textfile.Read(source, netjson.MaxSize)
			} else {
				text, err = client{address, os.Getenv("MESHFLOW_TOKEN")}.send(cmd.Context(), http.MethodGet, "topology", nil)
			}
			if err != nil {
				return err
			}
			names, links, err := netjson.Parse(source, text)
			if err != nil {
				return err
			}
			p := propose(names, links, k)
			if asJSON {
				return json.NewEncoder(cmd.OutOrStdout()).Encode(p)
			}
			return p.print(cmd.OutOrStdout())
		},
	}
	cmd.Flags().IntVarP(&k, "controllers", "k", 3, "place `N` controllers")
	cmd.Flags().BoolVar(&asJSON, "json", false, "print one JSON object")
	httpFlag(cmd, &address)
	return cmd
}

func propose(names []string, links []netjson.Link, k int) proposal {
	g := make(domain.Graph, len(names))
	for _, l := range links {
		if etx := float32(1 / l.AtoB / l.BtoA); l.Usable() {
			g[l.A] = append(g[l.A], domain.Link{To: l.B, Cost: etx})
			g[l.B] = append(g[l.B], domain.Link{To: l.A, Cost: etx})
		}
	}
	routers := g.Largest()
	p := proposal{Routers: len(routers), Unreached: len(names) - len(routers)}
	for _, s := range g.Place(routers, k) {
		worst := math.Round(100*float64(s.Farthest)) / 100
		p.Controllers = append(p.Controllers, site{names[s.Router], s.Routers, worst})
		p.Worst = max(p.Worst, worst)
	}
	return p
}

func (p proposal) print(out io.Writer) error {
	table := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
	fmt.Fprintln(table, "CONTROLLER AT\tROUTERS\tFARTHEST (ETX)")
	for _, s := range p.Controllers {
		if strings.ContainsFunc(s.Router, func(r rune) bool { return !unicode.IsPrint(r) }) {
			s.Router = strconv.Quote(s.Router)
		}
		fmt.Fprintf(table, "%s\t%d\t%.2f\n", s.Router, s.Routers, s.Worst)
	}
	fmt.Fprintf(table, "\nNone of the %d routers is farther than %.2f from a controller.\n", p.Routers, p.Worst)
	if p.Unreached > 0 {
		fmt.Fprintf(table, "Left out, since no link leads there or they are of the other address family: %d.\n", p.Unreached)
	}
	return table.Flush()
}
