package api

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"meshflow/internal/testenv"
)

var twoFlows = []Flow{{Table: 1, Text: "first"}, {Table: 2, Text: "error"}}

func endlessFlows(yield func(Flow) bool) {
	for more := true; more; {
		more = yield(twoFlows[0])
	}
}

// serve answers "flows" with a stream and all else with "ok". It returns a way to connect.
func serve(t *testing.T, flows FlowStream) (dial func() net.Conn) {
	path := filepath.Join(t.TempDir(), "s")
	listener, err := net.Listen("unix", path)
	testenv.Check(t, err)
	var running sync.WaitGroup
	t.Cleanup(running.Wait)
	running.Go(func() {
		(&Server{listener: listener}).Serve(t.Context(), func(_ context.Context, r Request) (any, error) {
			if r.Command == "flows" {
				return flows, nil
			}
			return "ok", nil
		})
	})
	return func() net.Conn {
		conn, err := net.Dial("unix", path)
		testenv.Check(t, err)
		t.Cleanup(func() { _ = conn.Close() })
		return conn
	}
}

// askWhole decodes the answer in one piece, as every command of the first release does.
func askWhole[T any](t *testing.T, conn net.Conn, command string) T {
	t.Helper()
	var answer response[T]
	testenv.Check(t, conn.SetDeadline(time.Now().Add(timeout-time.Second))) // before idle clients time out by themselves
	testenv.Check(t, json.NewEncoder(conn).Encode(Request{Command: command}))
	testenv.Check(t, json.NewDecoder(conn).Decode(&answer))
	return answer.Result
}

func TestIdleClientsMakeWayForACommand(t *testing.T) {
	dial := serve(t, endlessFlows)
	for range maxAnswers { // these stop reading
		conn := dial()
		testenv.Check(t, json.NewEncoder(conn).Encode(Request{Command: "flows"}))
		_, err := conn.Read(make([]byte, 1))
		testenv.Check(t, err)
	}
	for range 3 * maxClients {
		dial()
	}
	if got := askWhole[string](t, dial(), "status"); got != "ok" {
		t.Errorf("the answer is %q", got)
	}
}

func TestFlowsArriveBeforeTheListEnds(t *testing.T) {
	enough := errors.New("enough")
	err := askFlows(serve(t, endlessFlows)(), func(Flow) error { return enough })
	if !errors.Is(err, enough) {
		t.Error(err)
	}
}

func TestAnOlderCommandLineReadsTheStream(t *testing.T) {
	for _, want := range [][]Flow{{}, twoFlows} {
		got := askWhole[Flows](t, serve(t, FlowStream(slices.Values(want)))(), "flows")
		if got.Flows == nil || !slices.Equal(got.Flows, want) {
			t.Errorf("got %v, want %v", got.Flows, want)
		}
	}
}

func TestAnOlderDaemonsAnswerReadsAsAStream(t *testing.T) {
	encode := func(r response[any]) string {
		text, err := json.Marshal(r)
		testenv.Check(t, err)
		return string(text)
	}
	whole := encode(response[any]{Result: Flows{twoFlows}})
	for _, c := range []struct {
		answer string
		flows  int
		err    string
	}{
		{whole, 2, "<nil>"},
		{encode(response[any]{Result: Flows{[]Flow{}}}), 0, "<nil>"},
		{encode(response[any]{Error: "no such table"}), 0, "no such table"},
		{"", 0, "did not answer"},
		{strings.TrimSuffix(whole, "]}}"), 2, "incomplete"},
		{strings.TrimSuffix(whole, "}]}}"), 1, "incomplete"},
	} {
		client, daemon := net.Pipe()
		go func() {
			defer daemon.Close()
			_, _ = daemon.Read(make([]byte, maxRequestSize))
			_, _ = io.WriteString(daemon, c.answer)
		}()
		var got []Flow
		err := askFlows(client, func(f Flow) error {
			got = append(got, f)
			return nil
		})
		if !slices.Equal(got, twoFlows[:c.flows]) || !strings.Contains(fmt.Sprint(err), c.err) {
			t.Errorf("%s gives %v, %v", c.answer, got, err)
		}
		testenv.Check(t, client.Close())
	}
}
