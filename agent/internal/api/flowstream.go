package api

import (
	"bufio"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"iter"
	"net"
	"time"
)

// A FlowStream answers the command "flows". On the socket it is the same JSON as Flows,
// so either end may be of a version that holds the whole list in memory.
type FlowStream iter.Seq[Flow]

func (flows FlowStream) encode(out io.Writer) error {
	w := bufio.NewWriterSize(out, 32<<10) // it keeps its first error, which Encode and Flush return
	encoder := json.NewEncoder(w)
	_, _ = w.WriteString(`{"result":{"flows":[`)
	separator := ""
	for flow := range flows {
		_, _ = w.WriteString(separator)
		separator = ","
		if err := encoder.Encode(flow); err != nil {
			return err
		}
	}
	_, _ = w.WriteString("]}}\n")
	return w.Flush()
}

// AskFlows passes each flow of an instance to show as it arrives. An error from show ends the listing.
func AskFlows(instance string, show func(Flow) error) error {
	conn, err := net.Dial("unix", Path(instance, ".sock"))
	if err != nil {
		return dialError(instance, err)
	}
	defer conn.Close()
	return askFlows(conn, show)
}

func askFlows(conn net.Conn, show func(Flow) error) error {
	if err := json.NewEncoder(conn).Encode(Request{Command: "flows"}); err != nil {
		return fmt.Errorf("%w: %w", errNoAnswer, err)
	}
	decoder := json.NewDecoder(idleTimeoutReader{conn})
	if err := openFlowList(decoder); err != nil {
		return err
	}
	const cutShort = "the list of flows is incomplete, because the daemon stopped, restarted or needed the connection: %w"
	for decoder.More() {
		var flow Flow
		if err := decoder.Decode(&flow); err != nil {
			return fmt.Errorf(cutShort, err)
		}
		if err := show(flow); err != nil {
			return err
		}
	}
	if _, err := decoder.Token(); err != nil { // the closing bracket
		return fmt.Errorf(cutShort, err)
	}
	return nil
}

// openFlowList reads up to the first flow, or returns the daemon's refusal.
func openFlowList(decoder *json.Decoder) error {
	var previous json.Token
	for {
		token, err := decoder.Token()
		switch {
		case err != nil:
			return fmt.Errorf("%w: %w", errNoAnswer, err)
		case previous == "flows" && token == json.Delim('['):
			return nil
		case previous == "error":
			return errors.New(fmt.Sprint(token))
		}
		previous = token
	}
}

// An idleTimeoutReader sets a new deadline for each read, so that the time spent in a pager does not count.
type idleTimeoutReader struct{ conn net.Conn }

func (r idleTimeoutReader) Read(data []byte) (int, error) {
	_ = r.conn.SetReadDeadline(time.Now().Add(timeout)) // Read fails too if this does
	return r.conn.Read(data)
}
