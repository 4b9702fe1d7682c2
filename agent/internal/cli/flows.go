package cli

import (
	"bufio"
	"bytes"
	"cmp"
	"encoding/json"
	"errors"
	"io"

	"github.com/spf13/cobra"

	"meshflow/agent/internal/api"
)

// A flowSource calls show for each flow, and stops at the first error.
type flowSource func(show func(api.Flow) error) error

// flowsCommand prints each flow as it arrives, because a small router has no room for the whole list.
func flowsCommand() *cobra.Command {
	const short = "List the flows in ovs-ofctl's syntax, with their counters"
	return daemonCommand("flows", short, func(out io.Writer, instance string, _ api.Request, asJSON bool) error {
		flows := func(show func(api.Flow) error) error { return api.AskFlows(instance, show) }
		return printFlows(out, flows, asJSON)
	})
}

func printFlows(out io.Writer, flows flowSource, asJSON bool) error {
	w := bufio.NewWriterSize(out, 32<<10)
	printAll := printFlowLines
	if asJSON {
		printAll = printFlowsJSON
	}
	err := printAll(w, flows)
	return cmp.Or(err, w.Flush())
}

func slowMark(f api.Flow) string { return either(f.SlowPath, " # slow path", "") }

func printFlowLines(w io.Writer, flows flowSource) error {
	return flows(func(f api.Flow) error {
		_, err := io.WriteString(w, printable(f.Text+slowMark(f))+"\n")
		return err
	})
}

// printFlowsJSON prints the same text as printJSON would for api.Flows, one flow at a time.
func printFlowsJSON(w io.Writer, flows flowSource) error {
	const opening, indent = "{\n  \"flows\": [", "    "
	var item bytes.Buffer
	encoder := json.NewEncoder(&item)
	encoder.SetIndent(indent, "  ")
	encoder.SetEscapeHTML(false)
	separator, closing := opening, opening+"]\n}\n" // as they are while the list is empty
	err := flows(func(f api.Flow) error {
		item.Reset()
		item.WriteString(separator + "\n" + indent)
		separator, closing = ",", "\n  ]\n}\n"
		encodeErr := encoder.Encode(f)
		_, writeErr := w.Write(bytes.TrimSuffix(item.Bytes(), []byte("\n")))
		return errors.Join(encodeErr, writeErr)
	})
	if err != nil {
		return err
	}
	_, err = io.WriteString(w, closing)
	return err
}
